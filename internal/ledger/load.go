package ledger

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/store"
)

// parallelReads keeps the server and the plugin both busy during a load, and
// leaves requests their turn.
const parallelReads = 16

// loadProgress is how far the ledger has come in loading itself after a start.
// Keys are listed first, which is quick and enough to count tokens; records are
// then read while requests go on.
type loadProgress struct {
	allListed  bool
	listed     map[string]bool                // by role
	unread     map[string]map[string]struct{} // ids by role
	unreadable map[string]string              // roles by id: damaged, or of a newer format
}

func newLoadProgress() loadProgress {
	return loadProgress{listed: map[string]bool{}, unread: map[string]map[string]struct{}{}, unreadable: map[string]string{}}
}

// uncounted is the number of a role's records that the index does not have.
func (p *loadProgress) uncounted(role string) int {
	n := len(p.unread[role])
	for _, owner := range p.unreadable {
		if owner == role {
			n++
		}
	}
	return n
}

// settle notes that the index is up to date on a record.
func (p *loadProgress) settle(role, id string) {
	delete(p.unreadable, id)
	delete(p.unread[role], id)
	if len(p.unread[role]) == 0 {
		delete(p.unread, role)
	}
}

func (l *Ledger) isListed(role string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.loaded.allListed || l.loaded.listed[role]
}

func (l *Ledger) listRole(ctx context.Context, role string) error {
	if l.isListed(role) {
		return nil
	}
	ids, err := l.stored.IDs(ctx, role)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.loaded.allListed || l.loaded.listed[role] {
		return nil
	}
	// An id dropped since the listing is added too; reading it finds nothing.
	unread := make(map[string]struct{}, len(ids))
	for _, id := range ids {
		if l.index.entries[id] == nil {
			unread[id] = struct{}{}
		}
	}
	if len(unread) > 0 {
		l.loaded.unread[role] = unread
	}
	l.loaded.listed[role] = true
	return nil
}

func (l *Ledger) listAll(ctx context.Context) error {
	if err := l.listing.Acquire(ctx); err != nil {
		return err
	}
	defer l.listing.Release()
	if l.isListed("") {
		return nil
	}
	roles, err := l.stored.Roles(ctx)
	if err != nil {
		return err
	}
	for _, role := range roles {
		if err := l.listRole(ctx, role); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.loaded.allListed = true
	return nil
}

// ReadAll returns when every record is in the index.
func (l *Ledger) ReadAll(ctx context.Context) error {
	if err := l.listAll(ctx); err != nil {
		return err
	}
	if err := l.reading.Acquire(ctx); err != nil {
		return err
	}
	defer l.reading.Release()
	l.mu.Lock()
	roles := slices.Sorted(maps.Keys(l.loaded.unread))
	l.mu.Unlock()
	for _, role := range roles {
		if err := l.readRole(ctx, role); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) readRole(ctx context.Context, role string) error {
	l.mu.Lock()
	ids := slices.Collect(maps.Keys(l.loaded.unread[role]))
	l.mu.Unlock()
	// A read that is cancelled for another's failure would only hide that failure.
	readers, failed := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range min(parallelReads, len(ids)) {
		readers.Go(func() error {
			for i := next.Add(1) - 1; i < int64(len(ids)); i = next.Add(1) - 1 {
				if err := failed.Err(); err != nil {
					return err
				}
				if err := l.readRecord(ctx, role, ids[i]); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return readers.Wait()
}

func (l *Ledger) readRecord(ctx context.Context, role, id string) error {
	l.mu.Lock()
	_, unread := l.loaded.unread[role][id]
	l.mu.Unlock()
	if !unread {
		return nil
	}
	r, err := l.stored.Get(ctx, role, id)
	if err != nil && !errors.Is(err, store.ErrUnreadable) {
		return err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if _, unread := l.loaded.unread[role][id]; !unread {
		return nil // A request has changed it since, and knows better.
	}
	l.loaded.settle(role, id)
	switch {
	case err != nil:
		if len(l.loaded.unreadable) == 0 {
			l.logger.Error("a ledger record cannot be read and is left as it is; status counts all such records", "error", err)
		}
		l.loaded.unreadable[id] = role
	case r != nil:
		l.index.put(r, false)
	}
	return nil
}

// roleOf returns the role under which a record is filed, without waiting for
// all records to be read.
func (l *Ledger) roleOf(ctx context.Context, id string) (role string, found bool, err error) {
	if err := l.listAll(ctx); err != nil {
		return "", false, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.entries[id]; e != nil {
		return e.Role(), true, nil
	}
	for role, ids := range l.loaded.unread {
		if _, ok := ids[id]; ok {
			return role, true, nil
		}
	}
	role, found = l.loaded.unreadable[id]
	return role, found, nil
}

// Invalidate forgets what was loaded, as another node has changed the ledger.
func (l *Ledger) Invalidate() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, e := range l.index.entries {
		if !e.held {
			l.index.remove(id)
		}
	}
	l.loaded = newLoadProgress()
}
