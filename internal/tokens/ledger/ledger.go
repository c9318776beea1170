// Package ledger keeps the records of the mount's tokens, and an index of them
// in memory. No question asked of it in the steady state looks at a healthy token.
package ledger

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// rememberedGone is the least number of ids and names of ended tokens that are remembered.
const rememberedGone = 8192

// Ledger has a record of every token that exists, or may exist, because of this mount.
type Ledger struct {
	stored store.Records
	logger hclog.Logger

	// reading lets one caller at a time read all records.
	reading pace.Lock
	// records keeps a renewal or a failed delete from writing back a record that is being ended.
	records pace.Locks

	mu    sync.Mutex
	index index
	// listed has the roles whose keys are in the index, and allRoles once all are.
	listed map[string]bool
	// gone has when the last tokens were buried, by id and by name, in two generations.
	gone, goneEarlier map[string]time.Time
}

// New returns a ledger that has not read its records yet.
func New(stored store.Records, logger hclog.Logger) *Ledger {
	return &Ledger{
		stored: stored, logger: logger, reading: pace.NewLock(),
		index: newIndex(), listed: map[string]bool{}, gone: map[string]time.Time{},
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
	if s, known := l.Find(id); r != nil && known && r.State == store.Live && s.traits.Value().state == store.Revoking {
		r.State = store.Revoking
	}
	return r, err
}

// Save stores a record, unless another caller has buried it meanwhile. The index
// takes it whatever storage answers, as a write that fails may still land.
func (l *Ledger) Save(ctx context.Context, r *store.Record) error {
	defer l.own(r.ID)()
	if l.GoneSince(r.ID, time.Time{}) {
		return nil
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
	// It never moves back: Vault may yet fail to store a shorter lease.
	until, err := renew(r)
	if err != nil || !until.After(r.LeasedUntil) {
		return err
	}
	r.LeasedUntil = until
	return l.write(ctx, r)
}

// DeleteRecordOfGoneToken deletes the record of a token that has been ended, or was never made.
func (l *Ledger) DeleteRecordOfGoneToken(ctx context.Context, r *store.Record) error {
	return l.deleteRecord(ctx, r, r.ID, r.Username)
}

// DeleteRecordOnly deletes a record, and leaves the token to its lease, which knows enough to delete it.
func (l *Ledger) DeleteRecordOnly(ctx context.Context, r *store.Record) error {
	return l.deleteRecord(ctx, r)
}

func (l *Ledger) deleteRecord(ctx context.Context, r *store.Record, ended ...string) error {
	defer l.own(r.ID)()
	if err := l.stored.Delete(ctx, r.Role, r.ID); err != nil {
		return err
	}
	defer l.lock()()
	l.index.remove(r.ID)
	if len(l.gone) >= rememberedGone {
		l.gone, l.goneEarlier = map[string]time.Time{}, l.gone
	}
	for _, key := range ended {
		l.gone[key] = time.Now()
	}
	return nil
}

// GoneSince reports whether the token with this id or name is among the last
// that were buried, and was so no earlier than since.
func (l *Ledger) GoneSince(key string, since time.Time) bool {
	defer l.lock()()
	at, ok := l.gone[key]
	if !ok {
		at, ok = l.goneEarlier[key]
	}
	return ok && !at.Before(since)
}

// FullError is a role at its max_tokens.
type FullError struct {
	role        string
	limit, live int
	// Uncertain are the places of tokens that may not exist, or are being deleted.
	Uncertain []Summary
}

func (e *FullError) Error() string {
	advice := "revoke a lease, wait for one to end, or raise max_tokens"
	if len(e.Uncertain) > 0 {
		advice = "an uncertain place is that of a token whose create or delete Keepit has not confirmed, and is free again soon after Keepit answers"
	}
	return fmt.Sprintf("role %q is at its max_tokens of %d, with %d live and %d uncertain; %s", e.role, e.limit, e.live, len(e.Uncertain), advice)
}

// Hold claims a place for a new record, unless its role already has limit
// tokens (0 is no limit). The sweep and tidy leave it alone until Release.
func (l *Ledger) Hold(ctx context.Context, r *store.Record, limit int) error {
	if limit > 0 {
		if err := l.listRole(ctx, r.Role); err != nil {
			return err
		}
	}
	if l.claim(r, limit) == nil {
		return nil
	}
	// Records that are still unread may turn out to have expired.
	if err := l.read(ctx, r.Role); err != nil {
		return err
	}
	return l.claim(r, limit)
}

func (l *Ledger) claim(r *store.Record, limit int) error {
	defer l.lock()()
	full := &FullError{role: r.Role, limit: limit}
	for standing := range Owed {
		full.live += l.index.places[place{r.Role, standing}]
	}
	if limit == 0 || full.live+l.index.places[place{r.Role, Owed}] < limit {
		l.index.change(l.index.put(r).ID, func(e *entry) { e.held = true })
		return nil
	}
	for e := range l.index.owed {
		if e.Role() == r.Role && e.Standing == Owed {
			full.Uncertain = append(full.Uncertain, e.Summary)
		}
	}
	return problem.Limitedf("%w", full)
}

// EndHold ends a hold. A record that is not live by then is the sweep's.
func (l *Ledger) EndHold(id string) {
	defer l.lock()()
	l.index.change(id, func(e *entry) { e.held = false })
}

// MarkUnlisted frees the place of an owed token that a listing lacks, and returns when
// one first did. The record stays, so that the token is deleted if it arrives late.
func (l *Ledger) MarkUnlisted(id string, listedAt time.Time) (first time.Time) {
	defer l.lock()()
	first = listedAt
	l.index.change(id, func(e *entry) {
		if e.missedAt != 0 {
			first = e.missedAt.time()
		} else if e.Standing >= Owed {
			e.missedAt = toUnix(listedAt)
		}
	})
	return first
}
