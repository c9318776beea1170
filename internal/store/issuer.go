package store

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
)

// ErrStorageMoved is storage that no longer has the mount's issuer id. After OpenBao
// moves a mount to another namespace, the running plugin still sees the old place.
var ErrStorageMoved = problem.Unavailablef("the storage that the plugin sees is no longer its mount's, " +
	"as after a move to another namespace, so it changes nothing; " +
	"reload it: bao plugin reload -namespace=<its new namespace> -mounts=<mount>")

// recentEnough is how old the last read of the id may be when a token is issued.
const recentEnough = 500 * time.Millisecond

// IssuerID holds the mount's issuer id, and makes it on first use. The id never
// changes, so it also shows whether storage is still the mount's own.
type IssuerID struct {
	storage logical.Storage

	known    atomic.Value // the id, once it has been seen
	seen     pace.Recent[string]
	writable atomic.Bool
}

// issuerEntry tells this mount's tokens from those of any other mount or cluster.
type issuerEntry struct {
	versioned
	ID string `json:"id"`
}

// NewIssuerID returns the mount's issuer id.
func NewIssuerID(storage logical.Storage) *IssuerID { return &IssuerID{storage: storage} }

// Get returns the id, or ErrStorageMoved unless storage had it a moment ago.
func (s *IssuerID) Get(ctx context.Context) (id string, err error) {
	id = s.seen.Get(recentEnough, func() string {
		if s.known.Load() != nil {
			err = s.verify(ctx)
		} else {
			err = s.loadOrMake(ctx)
		}
		if err != nil {
			return ""
		}
		return s.String()
	})
	return id, err
}

func (s *IssuerID) loadOrMake(ctx context.Context) error {
	stored, err := load[issuerEntry](ctx, s.storage, IssuerKey)
	if stored == nil && err == nil {
		stored = &issuerEntry{ID: marker.NewIssuerID()}
		err = save(ctx, s.storage, IssuerKey, stored)
	}
	if err == nil {
		s.known.Store(stored.ID)
	}
	return err
}

// verify checks that storage still has the id. A plugin that has never seen an id cannot tell, and passes.
func (s *IssuerID) verify(ctx context.Context) error {
	id, known := s.known.Load().(string)
	if !known {
		return nil
	}
	stored, err := load[issuerEntry](ctx, s.storage, IssuerKey)
	if err == nil && (stored == nil || stored.ID != id) {
		s.seen.Forget()
		return ErrStorageMoved
	}
	return err
}

// CheckWritable fails if the server takes no writes from this plugin. A server that has
// taken one write goes on taking them, so a success is remembered.
func (s *IssuerID) CheckWritable(ctx context.Context) (err error) {
	if !s.writable.Load() {
		err = erase(ctx, s.storage, LedgerPrefix+"no-such-key")
		s.writable.Store(err == nil)
	}
	return err
}

// Invalidate has the next use read the id from storage.
func (s *IssuerID) Invalidate() { s.seen.Forget() }

// String returns the id for a log line, without reading storage.
func (s *IssuerID) String() string {
	id, _ := s.known.Load().(string)
	return cmp.Or(id, "unknown")
}

// MarshalText is String for a log in JSON.
func (s *IssuerID) MarshalText() ([]byte, error) { return []byte(s.String()), nil }
