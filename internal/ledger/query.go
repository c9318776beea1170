package ledger

import (
	"context"
	"maps"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// OwedNow returns the records that wait for a clean-up.
func (l *Ledger) OwedNow() []Summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.lapse(time.Now())
	owed := make([]Summary, 0, len(l.index.owed))
	for _, e := range l.index.owed {
		owed = append(owed, e.Summary)
	}
	return owed
}

// IsHeld reports whether a request is still working on a record.
func (l *Ledger) IsHeld(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.index.entries[id]
	return e != nil && e.held
}

// IsLive reports whether a record is that of a token under a lease.
func (l *Ledger) IsLive(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.index.entries[id]
	return e != nil && e.State() == store.Live && l.index.owed[id] == nil
}

// Knows reports whether there is a record with this id, readable or not. The
// ledger must have been read.
func (l *Ledger) Knows(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, unreadable := l.loaded.unreadable[id]
	return unreadable || l.index.entries[id] != nil
}

// Matching returns the records that keep accepts, in no order. keep runs under
// the ledger's lock.
func (l *Ledger) Matching(ctx context.Context, keep func(s Summary, held bool) bool) ([]Summary, error) {
	if err := l.ReadAll(ctx); err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.lapse(time.Now())
	// A slice of summaries that grew to its size would take several times the memory.
	var kept []*indexEntry
	for _, e := range l.index.entries {
		if keep(e.Summary, e.held) {
			kept = append(kept, e)
		}
	}
	found := make([]Summary, len(kept))
	for i, e := range kept {
		found[i] = e.Summary
	}
	return found, nil
}

// Named returns the records of the token with this name at Keepit.
func (l *Ledger) Named(ctx context.Context, username string) ([]Summary, error) {
	return l.Matching(ctx, func(e Summary, _ bool) bool { return e.Username == username })
}

// Tally is the ledger in numbers.
type Tally struct {
	Live       map[string]int // by role
	MayWork    int            // the live ones, and those owed that have not expired
	Owed       int
	OldestOwed time.Duration // as far as this process knows
	Unreadable int
	Complete   bool // false while records are unread, and may be expired or owed
}

// Tally counts the records, without waiting for all to be read.
func (l *Ledger) Tally(ctx context.Context) (Tally, error) {
	if err := l.listAll(ctx); err != nil {
		return Tally{}, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.lapse(time.Now())
	t := Tally{Live: maps.Clone(l.index.counts), Owed: len(l.index.owed), Unreadable: len(l.loaded.unreadable), Complete: len(l.loaded.unread) == 0}
	for role, ids := range l.loaded.unread {
		t.Live[role] += len(ids)
	}
	t.MayWork = t.Unreadable
	for _, count := range t.Live {
		t.MayWork += count
	}
	for _, e := range l.index.owed {
		t.OldestOwed = max(t.OldestOwed, time.Since(l.index.owedSince[e.ID]))
		if !e.lapsed {
			t.Live[e.Role()]--
		}
	}
	maps.DeleteFunc(t.Live, func(role string, count int) bool { return count == 0 || role == EngineRole })
	return t, nil
}

// Trace returns the record for an id, a description or a Keepit name, or nil.
func (l *Ledger) Trace(ctx context.Context, clue string) (*store.Record, error) {
	id := strings.TrimSpace(clue)
	if m := marker.In(id); m != (marker.Marker{}) {
		id = m.TokenID
	}
	role, found, err := l.roleOf(ctx, id)
	if err != nil {
		return nil, err
	}
	if found {
		return l.Get(ctx, role, id)
	}
	named, err := l.Named(ctx, clue)
	if len(named) == 0 {
		return nil, err
	}
	return l.Get(ctx, named[0].Role(), named[0].ID)
}
