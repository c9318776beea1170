package ledger

import (
	"cmp"
	"context"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/store"
)

// Find returns what the index has for an id.
func (l *Ledger) Find(id string) (s Summary, known bool) {
	defer l.lock()()
	if e := l.index.entries[id]; e != nil {
		return e.Summary, true
	}
	return s, false
}

// HasName reports whether a record that has been read has this name at Keepit.
func (l *Ledger) HasName(username string) bool {
	defer l.lock()()
	return l.index.names[username] > 0
}

// OwedNow returns the records that wait for a clean-up, in no fixed order.
func (l *Ledger) OwedNow() []Summary {
	defer l.lock()()
	owed := make([]Summary, 0, len(l.index.owed))
	for e := range l.index.owed {
		owed = append(owed, e.Summary)
	}
	return owed
}

// OutOfReachNow returns the records of tokens whose accounts the root no longer reaches, in no fixed order.
func (l *Ledger) OutOfReachNow() (found []Summary) {
	defer l.lock()()
	for e := range l.index.outOfReach {
		found = append(found, e.Summary)
	}
	return found
}

// Each visits the readable records, in no order and under the ledger's lock.
func (l *Ledger) Each(ctx context.Context, visit func(Summary)) error {
	if err := l.ReadAll(ctx); err != nil {
		return err
	}
	defer l.lock()()
	for _, e := range l.index.entries {
		if e.Standing.IsReadable() {
			visit(e.Summary)
		}
	}
	return nil
}

// Matching returns the readable records that keep accepts.
func (l *Ledger) Matching(ctx context.Context, keep func(Summary) bool) (found []Summary, err error) {
	err = l.Each(ctx, func(s Summary) {
		if keep(s) {
			found = append(found, s)
		}
	})
	return found, err
}

// Tally is the ledger in numbers.
type Tally struct {
	Live       map[string]int // by role
	MayWork    int            // all that have neither expired nor left the root's reach
	Owed       int
	OldestOwed time.Duration // as far as this process knows
	OutOfReach int           // revoked, in accounts that the root no longer reaches, and not yet expired
	Unreadable int
	Complete   bool // false while records are unread, and may be expired or owed
}

// Tally counts the records, without waiting for all to be read.
func (l *Ledger) Tally(ctx context.Context) (Tally, error) {
	if err := l.listAll(ctx); err != nil {
		return Tally{}, err
	}
	defer l.lock()()
	t := Tally{Live: map[string]int{}, Owed: len(l.index.owed), OutOfReach: len(l.index.outOfReach), Complete: true}
	for p, n := range l.index.places {
		if p.mayWork() {
			t.MayWork += n
		}
		if p.Standing == Unread {
			t.Complete = false
		}
		if p.Standing == Unreadable {
			t.Unreadable += n
		} else if p.mayBeLeased() && p.role != store.EngineRole {
			t.Live[p.role] += n
		}
	}
	for e, since := range l.index.owed {
		// Nobody has the password of a token whose create went unanswered, so
		// once a listing lacks it, the search for it is no cause for alarm.
		if e.Standing != Unlisted || e.Target().IsNamed() {
			t.OldestOwed = max(t.OldestOwed, time.Since(since))
		}
	}
	return t, nil
}

// Trace finds a token by its id, its description or its name at Keepit. Only a
// name has to wait for all records to be read; otherwise the record may be unread.
func (l *Ledger) Trace(ctx context.Context, clue string) (s Summary, known bool, err error) {
	if err := l.listAll(ctx); err != nil {
		return s, false, err
	}
	id := strings.TrimSpace(clue)
	if s, known := l.Find(cmp.Or(marker.In(id).TokenID, id)); known {
		return s, true, nil
	}
	named, err := l.Matching(ctx, func(s Summary) bool { return s.Username == clue })
	if len(named) == 0 {
		return s, false, err
	}
	return named[0], true, nil
}
