package revocation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// The server waits for a revocation under a lock of its own. Nobody waits for
// that of a lease which has run out, so it is given less.
const (
	longestRevocation = 9 * time.Second
	longestExpiry     = 3 * time.Second
)

// RevokeLease ends the token of a lease. It needs neither the role nor the settings
// that the token was issued under. A slow delete goes on in the background,
// and Vault's next try finds it done.
func (e *Revoker) RevokeLease(ctx context.Context, lease *store.LeaseData) error {
	r, err := e.ledger.Get(ctx, lease.Role, lease.TokenID)
	if damaged := errors.Is(err, store.ErrDamaged); damaged && lease.Record() != nil {
		r = lease.Record()
	} else if r == nil && err == nil {
		r, err = e.standInFor(ctx, lease)
	}
	if r == nil {
		return err
	}
	wait := longestRevocation
	if !r.LeasedUntil.IsZero() && time.Until(r.LeasedUntil) <= grant.LeaseMargin {
		wait = longestExpiry
	}
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		ctx, cancel := e.conns.Detach(server.LongestRequest)
		defer cancel()
		done <- e.DeleteTokenOrLeaveToSweep(ctx, r)
	}()
	select {
	case err = <-done:
	case <-waiting.Done():
		err = problem.Upstreamf("could not delete a token at Keepit: no answer in time; the deletion goes on")
	}
	if instant.HasPassed(r.EndedBy) {
		return nil
	}
	return unlessMayAppear(err)
}

// standInFor returns what a lease knows of a token whose record is missing, if
// there may be something to delete. The record is nearly always missing because
// the token is gone, but it may have been stored where the mount no longer is.
// A mount that was torn down has no way left to ask.
func (e *Revoker) standInFor(ctx context.Context, lease *store.LeaseData) (*store.Record, error) {
	if e.ledger.GoneSince(lease.TokenID, time.Time{}) || instant.HasPassed(lease.EndedBy) {
		return nil, nil
	}
	conn, err := e.conns.Find(ctx)
	if conn == nil || conn.Host != lease.Host || conn.Teardown == store.DeletingRoot {
		return nil, err
	}
	return lease.Record(), nil
}

// RevokeToken ends a token whatever its lease says. With force, the record is dropped even if that fails.
func (e *Revoker) RevokeToken(ctx context.Context, r *store.Record, force bool, w *problem.Warnings) error {
	if s, _ := e.ledger.Find(r.ID); s.Standing == ledger.Held {
		return problem.Limitedf("token %s is still being issued; try again in a moment", r.ID)
	}
	// The record is marked first, so that the lease cannot be renewed wherever the rest fails.
	if r.State == store.Live {
		r.State = store.Revoking
		if err := e.ledger.Save(ctx, r); err != nil {
			return err
		}
	}
	switch err := e.deleteTokenAndRecord(ctx, r); {
	case err == nil:
	case force:
		w.Warnf("the record is dropped, but the token may still work: %s", err)
		return e.ledger.DeleteRecordOfGoneToken(ctx, r)
	case !errors.Is(err, errMayAppear):
		return fmt.Errorf("%w; the deletion is tried again until it succeeds", err)
	case r.Username == "":
		return err
	default:
		w.Warnf("%s", err)
	}
	return nil
}
