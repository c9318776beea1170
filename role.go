package keepit

import (
	"context"
	"strings"
	"sync"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
)

// roleStore stores roles and caches them. A role that it returns is shared and
// must not be changed.
type roleStore struct {
	storage logical.Storage
	// changing lets one write or delete run at a time.
	changing pace.Lock

	// filling keeps a read of storage from caching what a write has just replaced.
	filling sync.Mutex
	cache   sync.Map
}

// find returns the role with exactly this name, or nil.
func (s *roleStore) find(ctx context.Context, name string) (*role, error) {
	if cached, ok := s.cache.Load(name); ok {
		if r, ok := cached.(*role); ok {
			return r, nil
		}
	}
	if err := checkName(name); err != nil {
		return nil, err
	}
	s.filling.Lock()
	defer s.filling.Unlock()
	r, err := load[role](ctx, s.storage, rolePrefix+name)
	// Some storage backends fold the case of keys.
	if r == nil || r.Name != name {
		return nil, err
	}
	s.cache.Store(name, r)
	return r, nil
}

func (s *roleStore) put(ctx context.Context, r *role) error {
	defer s.invalidate(r.Name)
	return store(ctx, s.storage, rolePrefix+r.Name, r)
}

func (s *roleStore) delete(ctx context.Context, name string) error {
	defer s.invalidate(name)
	return erase(ctx, s.storage, rolePrefix+name)
}

func (s *roleStore) invalidate(name string) {
	s.filling.Lock()
	defer s.filling.Unlock()
	s.cache.Delete(name)
}

// checkNewName refuses a name that differs from an existing one only by case.
// Policies tell the two apart, and people do not.
func checkNewName(ctx context.Context, storage logical.Storage, prefix, name string) error {
	names, err := listKeys(ctx, storage, prefix)
	if err != nil {
		return err
	}
	for _, other := range names {
		if strings.EqualFold(other, name) {
			return problem.Invalidf("the name %q differs from the existing %q only by letter case", name, other)
		}
	}
	return nil
}
