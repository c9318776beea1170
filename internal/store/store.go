// Package store has every storage key and stored type. Each entry carries its
// format: what a release stored opens in every later one, and an entry of a
// newer format is refused and left as it is.
package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
)

// storageFormat rises, with a migration, when a field changes its name, type or meaning.
const storageFormat = 1

// The keys in the mount's storage.
const (
	ConfigKey        = "config"
	RolePrefix       = "roles/"
	StaticRolePrefix = "static-roles/"
	IssuerKey        = "issuer"
	LedgerPrefix     = "ledger/" // then the role, a slash and the token's id
)

var (
	// ErrUnreadable is an entry that is damaged or of a newer format.
	ErrUnreadable = errors.New("cannot be read")
	// ErrDamaged is an entry that may be deleted. One of a newer format is left for the plugin that wrote it.
	ErrDamaged = fmt.Errorf("%w: it is damaged", ErrUnreadable)
)

// versioned is part of everything that is stored.
type versioned struct {
	Format int `json:"format"`
}

func (v *versioned) stamp() { v.Format = storageFormat }

func (v *versioned) isCurrent() bool { return v.Format == storageFormat }

// load returns the entry at key, or nil if there is none.
func load[T any](ctx context.Context, storage logical.Storage, key string) (*T, error) {
	entry, err := storage.Get(ctx, key)
	if err != nil {
		return nil, fmt.Errorf("reading %s from storage: %w", key, explained(err))
	}
	if entry == nil {
		return nil, nil
	}
	return decode[T]("the stored entry "+key, entry.Value)
}

func decode[T any](what string, data []byte) (*T, error) {
	var value T
	entry, ok := any(&value).(interface{ isCurrent() bool })
	if ok && json.Unmarshal(data, &value) == nil && entry.isCurrent() {
		return &value, nil
	}
	// The format is read alone, as a newer one may not fit today's types.
	// The decoder's errors may quote a secret and are left out.
	var header versioned
	if json.Unmarshal(data, &header) == nil && header.Format > storageFormat {
		return nil, fmt.Errorf("%s %w: it has format %d, and this plugin reads up to format %d; "+
			"run the newer plugin that wrote it", what, ErrUnreadable, header.Format, storageFormat)
	}
	return nil, fmt.Errorf("%s %w", what, ErrDamaged)
}

// save and erase outlast a cancelled request: a write that was given up on
// could still land, and its outcome would then be unknown.
func save[T any](ctx context.Context, storage logical.Storage, key string, value *T) error {
	if entry, ok := any(value).(interface{ stamp() }); ok {
		entry.stamp()
	}
	data, err := json.Marshal(value)
	if err == nil {
		err = storage.Put(context.WithoutCancel(ctx), &logical.StorageEntry{Key: key, Value: data})
	}
	if err != nil {
		return fmt.Errorf("writing %s to storage: %w", key, explained(err))
	}
	return nil
}

func erase(ctx context.Context, storage logical.Storage, key string) error {
	if err := storage.Delete(context.WithoutCancel(ctx), key); err != nil {
		return fmt.Errorf("deleting %s from storage: %w", key, explained(err))
	}
	return nil
}

// explained finds the cause in an error of the server's, which arrives as text.
func explained(err error) error {
	switch text := err.Error(); {
	case strings.Contains(text, logical.ErrRelativePath.Error()):
		return problem.Invalidf("this server refuses a name that has two dots in a row")
	case strings.Contains(text, logical.ErrSetupReadOnly.Error()):
		return problem.Unavailablef("the server keeps the mount's storage read-only, " +
			"as it does once it was unsealed without the plugin's binary; " +
			"a reload does not end that, so seal and unseal this node, or restart it")
	case strings.Contains(text, "value being too large"):
		return problem.Invalidf("it is too large for this server's storage; "+
			"as ca_cert, give only the certificates that are needed (%w)", err)
	}
	return err
}

func listKeys(ctx context.Context, storage logical.Storage, prefix string) ([]string, error) {
	keys, err := storage.List(ctx, prefix)
	if err != nil {
		return nil, fmt.Errorf("listing %s in storage: %w", prefix, err)
	}
	return keys, nil
}

// Edit is what a write asks of an entry. Whoever holds the entry's lock applies it.
type Edit[T any] struct {
	// Apply sets the fields that the write gives, and leaves the others.
	Apply func(*T) problem.Mistakes
	// Gives reports whether the write names a field.
	Gives func(field string) bool
	// IsPatch is set if the entry must exist.
	IsPatch bool
	*problem.Warnings
}
