package tokens

import (
	"context"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

// EndAll ends every token in the ledger, for a mount that makes no more, and
// returns how many it ended. It waits for those that are still being issued, or
// that Keepit may not know yet, if ctx leaves the time.
func (v *Revoker) EndAll(ctx context.Context, w *problem.Warnings) (ended int, err error) {
	var absent sync.Map
	open := func(s ledger.Summary, _ bool) bool { _, isAbsent := absent.Load(s.ID); return !isAbsent }
	left, err := v.ledger.Matching(ctx, open)
	ended = len(left)
	for err == nil && len(left) > 0 {
		if err = v.endEach(ctx, left, &absent); err == nil {
			left, err = v.ledger.Matching(ctx, open)
		}
		if err == nil && len(left) > 0 && !pace.Pause(ctx, v.nextTry(left)) {
			err = problem.Limitedf("%d tokens are left, which take more time to delete or are too new for Keepit's word that they are gone", len(left))
		}
	}
	if err != nil {
		return 0, err
	}
	tally, err := v.ledger.Tally(ctx)
	if tally.Unreadable > 0 {
		w.Warnf("%d records cannot be read, and their tokens may stay at Keepit until they expire", tally.Unreadable)
	}
	if tally.Owed > 0 {
		w.Warnf("Keepit never answered %s and lists no token for it; if one still arrives, nobody has its password, and it expires", plain.Count(tally.Owed, "create"))
	}
	return ended - tally.Owed, err
}

// endEach notes as absent the lost tokens that a listing lacks after a minute.
// Their records stay, for the case that the mount gets a config again.
func (v *Revoker) endEach(ctx context.Context, records []ledger.Summary, absent *sync.Map) error {
	search := newLostTokenSearch()
	return inParallel(ctx, records, func(s ledger.Summary) error {
		if v.ledger.IsHeld(s.ID) {
			return nil
		}
		// From here on its lease cannot be renewed.
		if s.State() == store.Live {
			v.ledger.Owe(s.Role(), s.ID)
		}
		unfound, err := v.settle(ctx, s.Role(), s.ID, search)
		if unfound != nil && err == nil && search.began.Sub(unfound.IssuedAt) >= settlingTime {
			absent.Store(s.ID, true)
		}
		return err
	})
}

// nextTry returns how long to wait until one of the records can be settled.
func (v *Revoker) nextTry(left []ledger.Summary) time.Duration {
	wait := connection.LongestLag
	for _, s := range left {
		if v.ledger.IsHeld(s.ID) || time.Since(s.IssuedAt()) > settlingTime {
			wait = time.Second
		}
	}
	return wait
}
