package store

import (
	"context"
	"sync"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/marker"
)

// Issuer holds the mount's issuer id, and makes it on first use.
type Issuer struct {
	storage logical.Storage

	mu     sync.Mutex
	cached string
}

// NewIssuer returns the mount's issuer id.
func NewIssuer(storage logical.Storage) *Issuer { return &Issuer{storage: storage} }

// ID returns the id, and makes it on first use.
func (s *Issuer) ID(ctx context.Context) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cached != "" {
		return s.cached, nil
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
	s.cached = stored.ID
	return s.cached, nil
}

func (s *Issuer) Invalidate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cached = ""
}

// issuerEntry tells this mount's tokens from those of any other mount or cluster.
type issuerEntry struct {
	versioned
	ID string `json:"id"`
}
