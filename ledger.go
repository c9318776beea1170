package keepit

import (
	"context"
	"maps"
	"sync"
	"time"
	"unique"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
)

// engineRole files the records of the engine's own tokens: throwaways, and
// roots on their way in or out. No role can have this name.
const engineRole = "(engine)"

// ledger has a record of every token that exists, or may exist, because of
// this mount. A record is written before Keepit is asked for the token, and
// dropped only when the token is known to be gone.
type ledger struct {
	storage logical.Storage
	logger  hclog.Logger

	// listing and reading each let one caller at a time load from storage.
	listing, reading lock

	mu     sync.Mutex
	index  index
	loaded loadProgress
}

func newLedger(storage logical.Storage, logger hclog.Logger) *ledger {
	return &ledger{storage: storage, logger: logger, listing: newLock(), reading: newLock(), index: newIndex(), loaded: newLoadProgress()}
}

// hold claims a place for a new record, unless its role already has limit
// tokens (0 is no limit). The sweep and tidy leave it alone until release.
func (l *ledger) hold(ctx context.Context, r *record, limit int) error {
	if limit > 0 {
		if err := l.listRole(ctx, r.Role); err != nil {
			return err
		}
	}
	if l.claim(r, limit) {
		return nil
	}
	// Records that are still unread may turn out to have expired.
	if err := l.readRole(ctx, r.Role); err != nil {
		return err
	}
	if l.claim(r, limit) {
		return nil
	}
	return limitedf("role %q is at its max_tokens of %d; revoke a lease, wait for one to end, or raise max_tokens", r.Role, limit)
}

func (l *ledger) claim(r *record, limit int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if limit > 0 {
		l.index.lapse(time.Now())
		if l.index.counts[r.Role]+l.loaded.uncounted(r.Role) >= limit {
			return false
		}
	}
	l.index.put(summarise(r), true)
	return true
}

// release ends a hold. A record that is not live by then is the sweep's.
func (l *ledger) release(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.entries[id]; e != nil {
		e.held = false
		l.index.review(e)
	}
}

// get returns a record, or nil if there is none.
func (l *ledger) get(ctx context.Context, role, id string) (*record, error) {
	r, err := load[record](ctx, l.storage, recordKey(role, id))
	if r == nil {
		return nil, err
	}
	// A revocation is remembered even if storage would not take it.
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.entries[id]; e != nil && r.State == stateLive && e.state.Value() == stateRevoking {
		r.State = stateRevoking
	}
	return r, nil
}

func (l *ledger) save(ctx context.Context, r *record) error {
	if err := store(ctx, l.storage, recordKey(r.Role, r.ID), r); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.index.entries[r.ID]
	l.index.put(summarise(r), e != nil && e.held)
	l.loaded.settle(r.Role, r.ID)
	return nil
}

// owe notes, in memory only, that a token is to be deleted.
func (l *ledger) owe(role, id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.entries[id]; e != nil {
		e.state = unique.Make(stateRevoking)
		l.index.review(e)
		return
	}
	l.index.put(summarise(&record{ID: id, Role: role, State: stateRevoking}), false)
	l.loaded.settle(role, id)
}

// drop deletes the record of a token that is gone or was never made.
func (l *ledger) drop(ctx context.Context, role, id string) error {
	if err := erase(ctx, l.storage, recordKey(role, id)); err != nil {
		return err
	}
	l.forget(role, id)
	return nil
}

// forget removes from memory a record that storage does not have.
func (l *ledger) forget(role, id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.remove(id)
	l.loaded.settle(role, id)
}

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
			t.live[e.role.Value()]--
		}
	}
	maps.DeleteFunc(t.live, func(role string, count int) bool { return count == 0 || role == engineRole })
	return t, nil
}
