// Package ledger keeps the records of the mount's tokens, and an index of them
// in memory. No question asked of it in the steady state looks at a healthy token.
package ledger

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/store"
)

// Ledger has a record of every token that exists, or may exist, because of this mount.
type Ledger struct {
	stored store.Records
	logger hclog.Logger

	// reading lets one caller at a time read all records.
	reading pace.Lock
	// records keeps a renewal or a failed delete from writing back a record that is being deleted.
	records pace.Locks

	mu    sync.Mutex
	index index
	// listed has the roles whose keys are in the index, and allRoles once all are.
	listed map[string]bool
	gone   goneTokens
	// recalls are the recent ones, and lastRecall is the number of the latest.
	recalls    []recall
	lastRecall int
}

// New returns a ledger that has not read its records yet.
func New(stored store.Records, logger hclog.Logger) *Ledger {
	return &Ledger{
		stored:  stored,
		logger:  logger,
		reading: pace.NewLock(),
		index:   newIndex(),
		listed:  map[string]bool{},
	}
}

// lock locks the index, and brings it up to the present.
func (l *Ledger) lock() (unlock func()) {
	l.mu.Lock()
	l.index.catchUp()
	return l.mu.Unlock
}

// own lets one caller at a time write or delete a record, until done is called.
func (l *Ledger) own(id string) (done func()) {
	done, _ = l.records.Acquire(context.Background(), id) // It fails only with its context.
	return done
}

// Get returns a record, or nil if there is none.
func (l *Ledger) Get(ctx context.Context, role, id string) (*store.Record, error) {
	r, err := l.stored.Get(ctx, role, id)
	// A revocation counts even if storage would not take it.
	s, known := l.Find(id)
	if r != nil && known && r.State == store.Live && s.State() == store.Revoking {
		r.State = store.Revoking
	}
	return r, err
}

// Save stores a record, unless another caller has deleted its token meanwhile. The
// index takes it whatever storage answers, as a write that fails may still land.
// It refuses to go on with the issue of a token that was revoked meanwhile.
func (l *Ledger) Save(ctx context.Context, r *store.Record) error {
	defer l.own(r.ID)()
	if l.GoneSince(r.ID, time.Time{}) {
		return nil
	}
	if (r.State == store.Pending || r.State == store.Live) && l.isRevoked(r.ID) {
		return errRevokedMeanwhile
	}
	return l.write(ctx, r)
}

func (l *Ledger) write(ctx context.Context, r *store.Record) error {
	err := l.stored.Put(ctx, r)
	defer l.lock()()
	l.index.put(r)
	return err
}

// Extend notes a renewal. renew gets the record, or nil, and says until when
// the lease may now last.
func (l *Ledger) Extend(ctx context.Context, role, id string, renew func(*store.Record) (time.Time, error)) error {
	defer l.own(id)()
	r, err := l.Get(ctx, role, id)
	if err != nil {
		return err
	}
	// The lease's end never moves back, as Vault may yet fail to store a shorter lease.
	until, err := renew(r)
	if err != nil || !until.After(r.LeasedUntil) {
		return err
	}
	r.LeasedUntil = until
	return l.write(ctx, r)
}

// DeleteRecordOfGoneToken deletes the record of a token that has been deleted at Keepit, or was never made.
func (l *Ledger) DeleteRecordOfGoneToken(ctx context.Context, of store.HasTarget) error {
	token := of.Target()
	defer l.own(token.ID)()
	if err := l.stored.Delete(ctx, token.Role, token.ID); err != nil {
		return err
	}
	defer l.lock()()
	l.index.remove(token.ID)
	l.gone.add(token)
	return nil
}

// DeleteRecordOnly deletes a record, and leaves the token to its lease, which knows enough to delete it.
func (l *Ledger) DeleteRecordOnly(ctx context.Context, of store.HasTarget) error {
	token := of.Target()
	defer l.own(token.ID)()
	if err := l.stored.Delete(ctx, token.Role, token.ID); err != nil {
		return err
	}
	defer l.lock()()
	l.index.remove(token.ID)
	return nil
}
