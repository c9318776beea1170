package ledger

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// FullError is a role at its max_tokens.
type FullError struct {
	role  string
	limit int
	live  int
	// Uncertain are the tokens that count towards the limit, but may not exist or are being deleted.
	Uncertain []Summary
}

func (e *FullError) Error() string {
	advice := "revoke a lease, wait for one to end, or raise max_tokens"
	if len(e.Uncertain) > 0 {
		advice = "an uncertain token is one whose create or delete Keepit has not confirmed, " +
			"and it stops counting soon after Keepit answers"
	}
	return fmt.Sprintf("role %q is at its max_tokens of %d, with %d live and %d uncertain; %s",
		e.role, e.limit, e.live, len(e.Uncertain), advice)
}

// Hold claims a place for a new record, unless its role already has limit
// tokens (0 is no limit). The sweep and tidy leave the record alone until EndHold.
func (l *Ledger) Hold(ctx context.Context, r *store.Record, limit int) error {
	if limit > 0 {
		if err := l.listRole(ctx, r.Role); err != nil {
			return err
		}
	}
	if err := l.claim(ctx, r, limit); err == nil || errors.Is(err, errRevokedMeanwhile) {
		return err
	}
	// Records that are still unread may turn out to have expired.
	if err := l.read(ctx, r.Role); err != nil {
		return err
	}
	return l.claim(ctx, r, limit)
}

func (l *Ledger) claim(ctx context.Context, r *store.Record, limit int) error {
	defer l.lock()()
	if l.wasRecalled(ctx, r) {
		return errRevokedMeanwhile
	}
	live := l.index.count(r.Role, Unread, Unreadable, Held, Leased)
	if limit == 0 || live+l.index.count(r.Role, Owed) < limit {
		l.index.put(r)
		l.index.change(r.ID, func(e *entry) { e.held = true })
		return nil
	}
	full := &FullError{role: r.Role, limit: limit, live: live}
	for e := range l.index.owed {
		if e.Role() == r.Role && e.Standing == Owed {
			full.Uncertain = append(full.Uncertain, e.Summary)
		}
	}
	return problem.Limitedf("%w", full)
}

// EndHold ends a hold. If the record is not live by then, the sweep deletes its token.
func (l *Ledger) EndHold(id string) {
	defer l.lock()()
	l.index.change(id, func(e *entry) { e.held = false })
}

// MarkUnlisted frees the place of an owed token that a listing lacks, and returns when a
// listing first lacked it. The record stays, so that the token is deleted if it arrives late.
func (l *Ledger) MarkUnlisted(id string, listedAt time.Time) (first time.Time) {
	defer l.lock()()
	first = listedAt
	l.index.change(id, func(e *entry) {
		if e.missedAt != 0 {
			first = e.missedAt.time()
		} else if e.Standing.IsOwed() {
			e.missedAt = toUnix(listedAt)
		}
	})
	return first
}
