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

// After a start the keys are listed, which is quick and enough to count tokens.
// The records are then read while requests go on.

// parallelReads keeps the server and the plugin both busy during a load, and
// leaves requests their turn.
const parallelReads = 16

// allRoles stands for every role. No role has this name.
const allRoles = ""

func (l *Ledger) isListed(role string) bool {
	defer l.lock()()
	return l.listed[allRoles] || l.listed[role]
}

func (l *Ledger) listRole(ctx context.Context, role string) error {
	if l.isListed(role) {
		return nil
	}
	ids, err := l.stored.IDs(ctx, role)
	if err != nil {
		return err
	}
	defer l.lock()()
	if l.listed[allRoles] || l.listed[role] {
		return nil
	}
	// An id dropped since the listing is added too; reading it finds nothing.
	for _, id := range ids {
		if l.index.entries[id] == nil {
			l.index.put(&store.Record{ID: id, Role: role, State: stateUnread})
		}
	}
	l.listed[role] = true
	return nil
}

func (l *Ledger) listAll(ctx context.Context) error {
	if l.isListed(allRoles) {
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
	defer l.lock()()
	l.listed[allRoles] = true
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
	return l.read(ctx, allRoles)
}

// unread returns the ids of a role's records that have not been read.
func (l *Ledger) unread(role string) (ids []string) {
	defer l.lock()()
	wanted := func(p place) bool { return p.Standing == Unread && (role == allRoles || role == p.role) }
	if !slices.ContainsFunc(slices.Collect(maps.Keys(l.index.places)), wanted) {
		return nil
	}
	for id, e := range l.index.entries {
		if wanted(e.place()) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (l *Ledger) read(ctx context.Context, role string) error {
	ids := l.unread(role)
	// A read that is cancelled for another's failure would only hide that failure.
	readers, failed := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range min(parallelReads, len(ids)) {
		readers.Go(func() error {
			for {
				i := int(next.Add(1)) - 1
				if i >= len(ids) {
					return nil
				}
				if err := failed.Err(); err != nil {
					return err
				}
				if err := l.readRecord(ctx, ids[i]); err != nil {
					return err
				}
			}
		})
	}
	return readers.Wait()
}

func (l *Ledger) readRecord(ctx context.Context, id string) error {
	s, known := l.Find(id)
	if !known || s.Standing != Unread {
		return nil
	}
	r, err := l.stored.Get(ctx, s.Role(), id)
	if err != nil && !errors.Is(err, store.ErrUnreadable) {
		return err
	}
	defer l.lock()()
	switch e := l.index.entries[id]; {
	case e == nil || e.Standing != Unread: // A request has changed it since, and knows better.
	case err != nil:
		if l.index.count(s.Role(), Unreadable) == 0 {
			l.logger.Error("a ledger record cannot be read and is left as it is; status counts all such records",
				"error", err)
		}
		l.index.put(&store.Record{ID: id, Role: s.Role(), State: stateUnreadable})
	case r == nil:
		l.index.remove(id)
	default:
		l.index.put(r)
	}
	return nil
}

// Invalidate forgets what was loaded, as another node has changed the ledger.
func (l *Ledger) Invalidate() {
	defer l.lock()()
	for id, e := range l.index.entries {
		if !e.held {
			l.index.remove(id)
		}
	}
	clear(l.listed)
}
