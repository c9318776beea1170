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

// RevokeLease deletes the token of a lease. It needs neither the role nor the settings
// that the token was issued under. A slow delete goes on in the background,
// and Vault's next try finds it done.
func (r *Revoker) RevokeLease(ctx context.Context, lease *store.LeaseData) error {
	record, err := r.ledger.Get(ctx, lease.Role, lease.TokenID)
	if errors.Is(err, store.ErrDamaged) && lease.Record() != nil {
		record = lease.Record()
	} else if record == nil && err == nil {
		record, err = r.standInFor(ctx, lease)
	}
	if record == nil {
		return err
	}
	wait := longestRevocation
	if !record.LeasedUntil.IsZero() && time.Until(record.LeasedUntil) <= grant.LeaseMargin {
		wait = longestExpiry
	}
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		ctx, cancel := r.conns.Detach(server.LongestRequest)
		defer cancel()
		done <- r.DeleteTokenOrLeaveToSweep(ctx, record)
	}()
	select {
	case err = <-done:
	case <-waiting.Done():
		err = problem.Upstreamf("could not delete a token at Keepit: no answer in time; the deletion goes on")
	}
	if instant.HasPassed(record.EndedBy) {
		return nil
	}
	return unlessMayAppear(err)
}

// standInFor returns what a lease knows of a token whose record is missing, if
// there may be something to delete. The record is nearly always missing because
// the token is gone, but it may have been stored where the mount no longer is.
// A mount that was torn down has no way left to ask.
func (r *Revoker) standInFor(ctx context.Context, lease *store.LeaseData) (*store.Record, error) {
	if r.ledger.GoneSince(lease.TokenID, time.Time{}) || instant.HasPassed(lease.EndedBy) {
		return nil, nil
	}
	conn, err := r.conns.Find(ctx)
	if conn == nil || conn.Host != lease.Host || conn.Teardown == store.DeletingRoot {
		return nil, err
	}
	return lease.Record(), nil
}

// RevokeToken deletes a token whatever its lease says. With force, the record is deleted even if that fails.
func (r *Revoker) RevokeToken(ctx context.Context, record *store.Record, force bool, w *problem.Warnings) error {
	if s, _ := r.ledger.Find(record.ID); s.Standing == ledger.Held {
		return problem.Limitedf("token %s is still being issued; try again in a moment", record.ID)
	}
	// The record is marked first, so that the lease cannot be renewed wherever the rest fails.
	if record.State == store.Live {
		record.State = store.Revoking
		if err := r.ledger.Save(ctx, record); err != nil {
			return err
		}
	}
	switch err := r.deleteTokenAndRecord(ctx, record.Target()); {
	case err == nil:
	case force:
		w.Warnf("the record is dropped, but the token may still work: %s", err)
		return r.ledger.DeleteRecordOfGoneToken(ctx, record)
	case !errors.Is(err, errMayAppear):
		return fmt.Errorf("%w; the deletion is tried again until it succeeds", err)
	case !record.Target().IsNamed():
		return err
	default:
		w.Warnf("%s", err)
	}
	return nil
}
