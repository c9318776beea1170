package revocation

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// RevokeAll deletes every token in the ledger, for a mount that makes no more, and
// returns how many it deleted. It waits for those that are still being issued, or
// that Keepit may not know yet, if ctx leaves the time.
func (r *Revoker) RevokeAll(ctx context.Context, w *problem.Warnings) (deleted int, err error) {
	// absent has the tokens that a listing lacks a minute after their create went
	// unanswered. Their records stay, for the case that the mount gets a config again.
	var absent sync.Map
	isOpen := func(s ledger.Summary) bool {
		_, isAbsent := absent.Load(s.ID)
		return !isAbsent
	}
	revoke := func(s ledger.Summary) error {
		settled := time.Since(s.Target().IssuedAt) >= evidence.KnownAfter
		whole, err := r.ledger.Get(ctx, s.Role(), s.ID)
		if err == nil {
			err = r.DeleteTokenOrLeaveToSweep(ctx, cmp.Or(whole, s.Record()))
		}
		if settled && errors.Is(err, errMayAppear) {
			absent.Store(s.ID, true)
		}
		return err
	}
	left, err := r.ledger.Matching(ctx, isOpen)
	deleted = len(left)
	for pause := time.Second; err == nil && len(left) > 0; pause = min(2*pause, connection.LongestLag) {
		err = cmp.Or(slices.Collect(maps.Values(r.byAccount(ctx, left, revoke)))...)
		if err == nil {
			left, err = r.ledger.Matching(ctx, isOpen)
		}
		if err == nil && len(left) > 0 && !pace.Pause(ctx, pause) {
			err = problem.Limitedf("%d tokens are left, which take more time to delete "+
				"or are too new for Keepit's word that they are gone", len(left))
		}
	}
	if err != nil {
		return 0, err
	}
	tally, err := r.ledger.Tally(ctx)
	if tally.Unreadable > 0 {
		w.Warnf("%d records cannot be read, and their tokens may stay at Keepit until they expire", tally.Unreadable)
	}
	if tally.Owed > 0 {
		w.Warnf("Keepit never answered %s and lists no token for it; "+
			"if one still arrives, nobody has its password, and it expires", plain.Count(tally.Owed, "create"))
	}
	return deleted - tally.Owed, err
}
