package store

import (
	"cmp"
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
)

// ErrStorageMoved is storage that no longer has the mount's issuer id. After OpenBao
// moves a mount to another namespace, the running plugin still sees the old place.
var ErrStorageMoved = problem.Unavailablef("the storage that the plugin sees is no longer its mount's, as after a move to another namespace, so it changes nothing; " +
	"reload it: bao plugin reload -namespace=<its new namespace> -mounts=<mount>")

// recentEnough is how old a look at storage may be for an issue.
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

// Get returns the id, or ErrLost unless storage had it a moment ago.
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

// verify looks at storage now. A plugin that has never seen an id cannot tell.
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

// CheckWritable fails if the server takes no writes from this plugin. One that has taken one goes on doing so.
func (s *IssuerID) CheckWritable(ctx context.Context) (err error) {
	if !s.writable.Load() {
		err = erase(ctx, s.storage, LedgerPrefix+"no-such-key")
		s.writable.Store(err == nil)
	}
	return err
}

// Invalidate has the next use look at storage.
func (s *IssuerID) Invalidate() { s.seen.Forget() }

// String returns the id for a log line, without a look at storage.
func (s *IssuerID) String() string {
	id, _ := s.known.Load().(string)
	return cmp.Or(id, "unknown")
}

// MarshalText is String for a log in JSON.
func (s *IssuerID) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// GuardedStorage returns the mount's storage, which fails with ErrLost once it
// is no longer the mount's. There, an entry that is missing would pass for one
// that was deleted, and a new password would be stored where nobody will look.
func (s *IssuerID) GuardedStorage() logical.Storage { return guarded{s} }

type guarded struct{ issuer *IssuerID }

func (g guarded) Get(ctx context.Context, key string) (*logical.StorageEntry, error) {
	entry, err := g.issuer.storage.Get(ctx, key)
	if entry == nil && err == nil {
		err = g.issuer.verify(ctx)
	}
	return entry, err
}

func (g guarded) List(ctx context.Context, prefix string) ([]string, error) {
	keys, err := g.issuer.storage.List(ctx, prefix)
	if len(keys) == 0 && err == nil {
		err = g.issuer.verify(ctx)
	}
	return keys, err
}

func (g guarded) Put(ctx context.Context, entry *logical.StorageEntry) error {
	return g.change(ctx, entry.Key, func() error { return g.issuer.storage.Put(ctx, entry) })
}

func (g guarded) Delete(ctx context.Context, key string) error {
	return g.change(ctx, key, func() error { return g.issuer.storage.Delete(ctx, key) })
}

// change spares records the two looks. An issue has asked for the id just
// before, and its lease knows enough to delete the token without one.
func (g guarded) change(ctx context.Context, key string, write func() error) error {
	if strings.HasPrefix(key, LedgerPrefix) {
		return write()
	}
	if err := g.issuer.verify(ctx); err != nil {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	return g.issuer.verify(ctx)
}
