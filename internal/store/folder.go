package store

import (
	"context"
	"regexp"
	"strings"
	"sync"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
)

// Folder holds entries under names that operators chose, and caches them.
type Folder[T any] struct {
	storage logical.Storage
	prefix  string
	nameOf  func(*T) string
	writers pace.Locks

	// filling keeps a read of storage from caching what a write has just replaced.
	filling sync.Mutex
	cache   sync.Map
}

// Find returns a shallow copy of the entry with exactly this name, or nil.
func (f *Folder[T]) Find(ctx context.Context, name string) (*T, error) {
	cached, _ := f.cache.Load(name)
	if entry, ok := cached.(T); ok {
		return &entry, nil
	}
	if err := CheckName(name); err != nil {
		return nil, err
	}
	f.filling.Lock()
	defer f.filling.Unlock()
	entry, err := load[T](ctx, f.storage, f.prefix+name)
	// Some storage backends fold the case of keys.
	if entry == nil || f.nameOf(entry) != name {
		return nil, err
	}
	f.cache.Store(name, *entry)
	return entry, nil
}

// Invalidate has an entry read from storage again.
func (f *Folder[T]) Invalidate(name string) {
	f.filling.Lock()
	defer f.filling.Unlock()
	f.cache.Delete(name)
}

// BeginWrite waits for the turn to write or delete one entry, and then does what
// Find does. The caller calls done whatever the error. Names that differ only by
// case share a turn, so that CheckNewName sees the other.
func (f *Folder[T]) BeginWrite(ctx context.Context, name string) (entry *T, done func(), err error) {
	done, err = f.writers.Acquire(ctx, strings.ToLower(name))
	if err != nil {
		return nil, func() {}, err
	}
	entry, err = f.Find(ctx, name)
	return entry, done, err
}

// Names returns the names of all entries, readable or not.
func (f *Folder[T]) Names(ctx context.Context) ([]string, error) {
	return listKeys(ctx, f.storage, f.prefix)
}

// All returns every entry, and fails if one cannot be read.
func (f *Folder[T]) All(ctx context.Context) (all []*T, err error) {
	names, err := f.Names(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		entry, err := f.Find(ctx, name)
		if err != nil {
			return nil, err
		}
		if entry != nil {
			all = append(all, entry)
		}
	}
	return all, nil
}

// Put stores an entry under its name.
func (f *Folder[T]) Put(ctx context.Context, entry *T) error {
	defer f.Invalidate(f.nameOf(entry))
	return save(ctx, f.storage, f.prefix+f.nameOf(entry), entry)
}

// Delete deletes an entry.
func (f *Folder[T]) Delete(ctx context.Context, name string) error {
	defer f.Invalidate(name)
	return erase(ctx, f.storage, f.prefix+name)
}

// CheckNewName refuses a name that differs from an existing one only by case.
// Policies tell the two apart, and people do not.
func (f *Folder[T]) CheckNewName(ctx context.Context, name string) error {
	names, err := f.Names(ctx)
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

var nameShape = regexp.MustCompile(`^\w([\w.@-]*\w)?$`)

// CheckName checks the name of a role or a static role.
func CheckName(name string) error {
	if len(name) > plain.MaxName {
		return problem.Invalidf("a role's name has at most %d bytes, and this one has %d", plain.MaxName, len(name))
	}
	if !nameShape.MatchString(name) {
		return problem.Invalidf("%s is not a role's name: use letters, digits and _, with . @ or - inside",
			problem.Quoted(name))
	}
	return nil
}
