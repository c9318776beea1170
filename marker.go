package keepit

import (
	"context"
	"sync"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/marker"
)

// issuerStore holds the mount's issuer id, and makes it on first use.
type issuerStore struct {
	storage logical.Storage

	mu     sync.Mutex
	cached string
}

func (s *issuerStore) id(ctx context.Context) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cached != "" {
		return s.cached, nil
	}
	stored, err := load[issuer](ctx, s.storage, issuerKey)
	if err != nil {
		return "", err
	}
	if stored == nil {
		stored = &issuer{ID: marker.NewIssuerID()}
		if err := store(ctx, s.storage, issuerKey, stored); err != nil {
			return "", err
		}
	}
	s.cached = stored.ID
	return s.cached, nil
}

func (s *issuerStore) invalidate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cached = ""
}
