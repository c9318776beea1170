// Package ledger keeps the records of the mount's tokens, and an index of them
// in memory. No question asked of it in the steady state looks at a healthy token.
package ledger

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/helper/locksutil"

	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// EngineRole files the records of the engine's own tokens: throwaways, and
// roots on their way in or out. No role can have this name.
const EngineRole = "(engine)"

// Ledger has a record of every token that exists, or may exist, because of
// this mount. A record is written before Keepit is asked for the token, and
// dropped only when the token is known to be gone.
type Ledger struct {
	stored store.Records
	logger hclog.Logger

	// listing and reading each let one caller at a time load from storage.
	listing, reading pace.Lock
	// records keeps a renewal from writing back a record that is being ended.
	records []*locksutil.LockEntry

	mu      sync.Mutex
	index   index
	loaded  loadProgress
	dropped recentIDs
}

// New returns a ledger that has not read its records yet.
func New(stored store.Records, logger hclog.Logger) *Ledger {
	return &Ledger{
		stored: stored, logger: logger, listing: pace.NewLock(), reading: pace.NewLock(), records: locksutil.CreateLocks(),
		index: newIndex(), loaded: newLoadProgress(),
	}
}

// Hold claims a place for a new record, unless its role already has limit
// tokens (0 is no limit). The sweep and tidy leave it alone until release.
func (l *Ledger) Hold(ctx context.Context, r *store.Record, limit int) error {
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
	return problem.Limitedf("%w", l.full(r.Role, limit))
}

func (l *Ledger) claim(r *store.Record, limit int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if limit > 0 {
		l.index.lapse(time.Now())
		if l.placesTaken(r.Role) >= limit {
			return false
		}
	}
	l.index.put(r, true)
	return true
}

// Release ends a hold. A record that is not live by then is the sweep's.
func (l *Ledger) Release(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.entries[id]; e != nil {
		e.held = false
		l.index.review(e)
	}
}

// Get returns a record, or nil if there is none.
func (l *Ledger) Get(ctx context.Context, role, id string) (*store.Record, error) {
	r, err := l.stored.Get(ctx, role, id)
	if r == nil {
		return nil, err
	}
	// A revocation is remembered even if storage would not take it.
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.entries[id]; e != nil && r.State == store.Live && e.State() == store.Revoking {
		r.State = store.Revoking
	}
	return r, nil
}

// share keeps renewals off a record until done is called.
func (l *Ledger) share(id string) (done func()) {
	entry := locksutil.LockForKey(l.records, id)
	entry.RLock()
	return entry.RUnlock
}

// Extend notes a renewal. renew gets the record, or nil, and says until when
// the lease may now last.
func (l *Ledger) Extend(ctx context.Context, role, id string, renew func(*store.Record) (time.Time, error)) error {
	entry := locksutil.LockForKey(l.records, id)
	entry.Lock()
	defer entry.Unlock()
	r, err := l.Get(ctx, role, id)
	if err != nil {
		return err
	}
	// It never moves back: Vault may yet fail to store a shorter lease.
	until, err := renew(r)
	if err != nil || !until.After(r.LeasedUntil) {
		return err
	}
	r.LeasedUntil = until
	return l.write(ctx, r)
}

// Save stores a record.
func (l *Ledger) Save(ctx context.Context, r *store.Record) error {
	defer l.share(r.ID)()
	return l.write(ctx, r)
}

func (l *Ledger) write(ctx context.Context, r *store.Record) error {
	if err := l.stored.Put(ctx, r); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.index.entries[r.ID]
	l.index.put(r, e != nil && e.held)
	l.loaded.settle(r.Role, r.ID)
	return nil
}

// Owe notes, in memory only, that a token is to be deleted.
func (l *Ledger) Owe(role, id string) {
	defer l.share(id)()
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.index.entries[id]; e != nil {
		e.setState(store.Revoking)
		l.index.review(e)
		return
	}
	l.index.put(&store.Record{ID: id, Role: role, State: store.Revoking}, false)
	l.loaded.settle(role, id)
}

// Drop deletes the record of a token that is gone or was never made.
func (l *Ledger) Drop(ctx context.Context, role, id string) error {
	defer l.share(id)()
	if err := l.stored.Delete(ctx, role, id); err != nil {
		return err
	}
	l.Forget(role, id)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dropped.add(id)
	return nil
}

// JustDropped reports whether a record is among the last ones that were dropped.
func (l *Ledger) JustDropped(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.dropped.newer[id] || l.dropped.older[id]
}

// recentIDs holds at least the last keptIDs that it was given.
type recentIDs struct{ newer, older map[string]bool }

const keptIDs = 4096

func (r *recentIDs) add(id string) {
	if r.newer == nil || len(r.newer) >= keptIDs {
		r.newer, r.older = map[string]bool{}, r.newer
	}
	r.newer[id] = true
}

// Forget removes from memory a record that storage does not have.
func (l *Ledger) Forget(role, id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.index.remove(id)
	l.loaded.settle(role, id)
}
