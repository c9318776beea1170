package revocation

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
)

// The server waits for a revocation under a lock of its own, so these do not grow
// with a slow Keepit. Nobody waits for that of a lease which has run out, so it is given less.
const (
	longestRevocation = 9 * time.Second
	longestExpiry     = 3 * time.Second
)

// RevokeLease deletes the token of a lease. It needs neither the role nor the settings
// that the token was issued under. A slow delete goes on in the background,
// and Vault's next try finds it done.
func (r *Revoker) RevokeLease(ctx context.Context, lease *store.LeaseData) error {
	ctx = pace.WithPriority(ctx, pace.Revocation)
	record, err := r.ledger.Get(ctx, lease.Role, lease.TokenID)
	switch {
	case errors.Is(err, store.ErrDamaged) && lease.Record() != nil:
		record = lease.Record()
	case errors.Is(err, store.ErrUnreadable), errors.Is(err, store.ErrStorageMoved):
		return err
	case err != nil:
		return r.revokeUnread(ctx, lease, err)
	case record == nil:
		return r.revokeUnrecorded(ctx, lease)
	case record.State == store.OutOfReach:
		return nil
	}
	wait := longestRevocation
	if !record.LeasedUntil.IsZero() && time.Until(record.LeasedUntil) <= grant.LeaseMargin {
		wait = longestExpiry
	}
	return r.waitFor(ctx, record.Target(), wait, func(ctx context.Context) progress {
		return r.revokeRecord(ctx, record)
	})
}

// revokeUnread revokes a lease whose record storage has failed to give. The token
// becomes the sweep's, and is deleted now if the ledger's index knows enough.
func (r *Revoker) revokeUnread(ctx context.Context, lease *store.LeaseData, unread error) error {
	unmarked := r.ledger.MarkRevoking(ctx, store.Target{Role: lease.Role, ID: lease.TokenID})
	record, _ := r.ledger.Find(lease.TokenID)
	if !record.Standing.IsIdle() {
		return unread
	}
	return r.waitFor(ctx, record.Target(), longestRevocation, func(ctx context.Context) progress {
		p := r.revoke(ctx, record.Target(), withRetries)
		if p.next == watch {
			return p.unstored(unmarked)
		}
		return p
	})
}

// revokeUnrecorded revokes a lease whose record is missing. That is nearly always because
// its token is gone, but the record may have been stored where the mount no longer is.
func (r *Revoker) revokeUnrecorded(ctx context.Context, lease *store.LeaseData) error {
	record := lease.Record()
	if record == nil || r.ledger.GoneSince(lease.TokenID, time.Time{}) || instant.HasPassed(lease.EndedBy) {
		return nil
	}
	// A mount that was torn down has no way left to ask.
	conn, err := r.conns.Find(ctx)
	if conn == nil || conn.Host != lease.Host || conn.Teardown == store.DeletingRoot {
		return err
	}
	return r.waitFor(ctx, record.Target(), longestRevocation, func(ctx context.Context) progress {
		p := r.deleteTokenAndRecord(ctx, record.Target(), withRetries)
		// A token that was deleted before its account was must not come back on show.
		if p.next == setAside {
			return p
		}
		return r.keepUnlessGone(ctx, record, p)
	})
}

// waitFor runs a revocation in the background, and waits a limited time for it.
// Past the token's expiry it succeeds whatever comes of that.
func (r *Revoker) waitFor(
	ctx context.Context, token store.Target, wait time.Duration, revoke func(context.Context) progress,
) (err error) {
	detached, release := r.detach(ctx)
	done := make(chan error, 1)
	go func() {
		defer release()
		done <- revoke(detached).failure()
	}()
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	select {
	case err = <-done:
	case <-waiting.Done():
		err = problem.Upstreamf("could not delete a token at Keepit: no answer in time; the deletion goes on")
	}
	if instant.HasPassed(token.EndedBy) {
		return nil
	}
	return err
}
