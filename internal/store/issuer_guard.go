package store

import (
	"context"
	"strings"

	"github.com/hashicorp/vault/sdk/logical"
)

// GuardedStorage returns the mount's storage, which fails with ErrStorageMoved once it
// is no longer the mount's. Otherwise an entry that is missing would be taken for one
// that was deleted, and a new password would be stored where nobody will look.
func (s *IssuerID) GuardedStorage() logical.Storage { return guarded{issuer: s} }

// guarded checks the issuer id whenever a read finds nothing, and around each write.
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

// change checks the id before and after a write. Records are spared those two reads: an issue
// has just checked the id, and its lease knows enough to delete the token without a record.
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
