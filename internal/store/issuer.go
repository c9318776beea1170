package store

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// ErrLost is storage that no longer has the mount's issuer id. After OpenBao
// moves a mount to another namespace, the running plugin still sees the old place.
var ErrLost = problem.Unavailablef("the storage that the plugin sees is no longer its mount's, as after a move to another namespace, so it changes nothing; " +
	"reload it: bao plugin reload -namespace=<its new namespace> -mounts=<mount>")

// recentEnough is how old a look at storage may be for an issue.
const recentEnough = 500 * time.Millisecond

// Issuer holds the mount's issuer id, and makes it on first use. The id never
// changes, so it also shows whether storage is still the mount's own.
type Issuer struct {
	storage logical.Storage

	mu       sync.Mutex
	known    atomic.Pointer[sighting]
	writable atomic.Bool
}

type sighting struct {
	id string
	at time.Time
}

// issuerEntry tells this mount's tokens from those of any other mount or cluster.
type issuerEntry struct {
	versioned
	ID string `json:"id"`
}

// NewIssuer returns the mount's issuer id.
func NewIssuer(storage logical.Storage) *Issuer { return &Issuer{storage: storage} }

// ID returns the id, or ErrLost unless storage had it a moment ago.
func (s *Issuer) ID(ctx context.Context) (string, error) {
	if seen := s.known.Load(); seen != nil && time.Since(seen.at) < recentEnough {
		// One caller looks early, so that the others never have to wait.
		if time.Since(seen.at) < recentEnough/2 || !s.mu.TryLock() {
			return seen.id, nil
		}
		defer s.mu.Unlock()
		return seen.id, s.verify(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if seen := s.known.Load(); seen != nil {
		if time.Since(seen.at) < recentEnough {
			return seen.id, nil
		}
		return seen.id, s.verify(ctx)
	}
	stored, err := load[issuerEntry](ctx, s.storage, IssuerKey)
	if err != nil {
		return "", err
	}
	if stored == nil {
		stored = &issuerEntry{ID: marker.NewIssuerID()}
		if err := save(ctx, s.storage, IssuerKey, stored); err != nil {
			return "", err
		}
	}
	s.known.Store(&sighting{stored.ID, time.Now()})
	return stored.ID, nil
}

// verify looks at storage now. A plugin that has never seen an id cannot tell.
func (s *Issuer) verify(ctx context.Context) error {
	seen := s.known.Load()
	if seen == nil {
		return nil
	}
	stored, err := load[issuerEntry](ctx, s.storage, IssuerKey)
	if err != nil {
		return err
	}
	if stored == nil || stored.ID != seen.id {
		s.known.Store(&sighting{id: seen.id})
		return ErrLost
	}
	s.known.Store(&sighting{seen.id, time.Now()})
	return nil
}

// CheckWritable fails if the server takes no writes from this plugin. One that has taken one goes on doing so.
func (s *Issuer) CheckWritable(ctx context.Context) (err error) {
	if !s.writable.Load() {
		err = erase(ctx, s.storage, LedgerPrefix+"no-such-key")
		s.writable.Store(err == nil)
	}
	return err
}

// Invalidate has the next use look at storage.
func (s *Issuer) Invalidate() {
	if seen := s.known.Load(); seen != nil {
		s.known.Store(&sighting{id: seen.id})
	}
}

// String returns the id for a log line, without a look at storage.
func (s *Issuer) String() string {
	if seen := s.known.Load(); seen != nil {
		return seen.id
	}
	return "unknown"
}

// MarshalText is String for a log in JSON.
func (s *Issuer) MarshalText() ([]byte, error) { return []byte(s.String()), nil }
