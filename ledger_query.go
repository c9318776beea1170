package keepit

import (
	"context"
	"maps"
	"time"
)

// owedNow returns the records that wait for a clean-up.
func (l *ledger) owedNow() []summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.lapse(time.Now())
	owed := make([]summary, 0, len(l.index.owed))
	for _, e := range l.index.owed {
		owed = append(owed, e.summary)
	}
	return owed
}

// isHeld reports whether a request is still working on a record.
func (l *ledger) isHeld(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.index.entries[id]
	return e != nil && e.held
}

// knows reports whether there is a record with this id, readable or not. The
// ledger must have been read.
func (l *ledger) knows(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, unreadable := l.loaded.unreadable[id]
	return unreadable || l.index.entries[id] != nil
}

// matching returns the records that keep accepts, in no order. keep runs under
// the ledger's lock.
func (l *ledger) matching(ctx context.Context, keep func(*indexEntry) bool) ([]summary, error) {
	if err := l.readAll(ctx); err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.lapse(time.Now())
	var found []summary
	for _, e := range l.index.entries {
		if keep(e) {
			found = append(found, e.summary)
		}
	}
	return found, nil
}

// named returns the records of the token with this name at Keepit.
func (l *ledger) named(ctx context.Context, username string) ([]summary, error) {
	return l.matching(ctx, func(e *indexEntry) bool { return e.username == username })
}

// tally is the ledger in numbers.
type tally struct {
	live       map[string]int // by role
	mayWork    int            // the live ones, and those owed that have not expired
	owed       int
	unreadable int
	complete   bool // false while records are unread, and may be expired or owed
}

func (l *ledger) tally(ctx context.Context) (tally, error) {
	if err := l.listAll(ctx); err != nil {
		return tally{}, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.lapse(time.Now())
	t := tally{live: maps.Clone(l.index.counts), owed: len(l.index.owed), unreadable: len(l.loaded.unreadable), complete: len(l.loaded.unread) == 0}
	for role, ids := range l.loaded.unread {
		t.live[role] += len(ids)
	}
	t.mayWork = t.unreadable
	for _, count := range t.live {
		t.mayWork += count
	}
	for _, e := range l.index.owed {
		if !e.lapsed {
			t.live[e.role()]--
		}
	}
	maps.DeleteFunc(t.live, func(role string, count int) bool { return count == 0 || role == engineRole })
	return t, nil
}
