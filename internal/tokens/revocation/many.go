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
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// UntilOutage works through one account's items, and returns the first failure.
// The first item goes alone and an outage ends the run, so that Keepit is not
// asked once a token while it is down.
func UntilOutage[T any](ctx context.Context, items []T, work func(T) error) (failure error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var first sync.Once
	try := func(item T) {
		if err := work(item); err != nil {
			first.Do(func() { failure = err })
			if keepitapi.IsOutage(err) {
				stop()
			}
		}
	}
	alone := min(len(items), 1)
	pace.Each(ctx, items[:alone], try)
	pace.Each(ctx, items[alone:], try)
	return failure
}

// byAccount ends tokens, with their accounts side by side and in the order in
// which they first come. It returns the outcome for each account that it reached.
func (e *Revoker) byAccount(ctx context.Context, records []ledger.Summary, end func(*store.Record) error) map[string]error {
	var accounts []string
	groups := map[string][]string{}
	for _, s := range records {
		if groups[s.Account()] == nil {
			accounts = append(accounts, s.Account())
		}
		groups[s.Account()] = append(groups[s.Account()], s.ID)
	}
	var mu sync.Mutex
	outcomes := map[string]error{}
	pace.Each(ctx, accounts, func(account string) {
		err := UntilOutage(ctx, groups[account], func(id string) error {
			// A request may have got to it first, or still be working on it.
			if s, _ := e.ledger.Find(id); s.Standing > ledger.Held {
				return unlessMayAppear(end(s.Record()))
			}
			return nil
		})
		mu.Lock()
		defer mu.Unlock()
		outcomes[account] = err
	})
	return outcomes
}

// FreePlaces does for a role's uncertain places what the next sweep would. A failure leaves them as they are.
func (e *Revoker) FreePlaces(ctx context.Context, uncertain []ledger.Summary) {
	_, _ = e.freeing.Get(ctx, uncertain[0].Role(), func(ctx context.Context) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, connection.SideQuestion)
		defer cancel()
		e.byAccount(ctx, uncertain, func(r *store.Record) error {
			if r.Username == "" && time.Since(r.IssuedAt) <= placeWait {
				return nil
			}
			return e.deleteTokenAndRecord(ctx, r)
		})
		return struct{}{}, nil
	})
}

// RevokeAll ends every token in the ledger, for a mount that makes no more, and
// returns how many it ended. It waits for those that are still being issued, or
// that Keepit may not know yet, if ctx leaves the time.
func (e *Revoker) RevokeAll(ctx context.Context, w *problem.Warnings) (ended int, err error) {
	// absent has the lost tokens that a listing lacks after a minute. Their records
	// stay, for the case that the mount gets a config again.
	var absent sync.Map
	open := func(s ledger.Summary) bool { _, isAbsent := absent.Load(s.ID); return !isAbsent }
	end := func(r *store.Record) error {
		settled := time.Since(r.IssuedAt) >= evidence.KnownAfter
		whole, err := e.ledger.Get(ctx, r.Role, r.ID)
		if err == nil {
			err = e.DeleteTokenOrLeaveToSweep(ctx, cmp.Or(whole, r))
		}
		if settled && errors.Is(err, errMayAppear) {
			absent.Store(r.ID, true)
		}
		return err
	}
	left, err := e.ledger.Matching(ctx, open)
	ended = len(left)
	for pause := time.Second; err == nil && len(left) > 0; pause = min(2*pause, connection.LongestLag) {
		if err = cmp.Or(slices.Collect(maps.Values(e.byAccount(ctx, left, end)))...); err == nil {
			left, err = e.ledger.Matching(ctx, open)
		}
		if err == nil && len(left) > 0 && !pace.Pause(ctx, pause) {
			err = problem.Limitedf("%d tokens are left, which take more time to delete or are too new for Keepit's word that they are gone", len(left))
		}
	}
	if err != nil {
		return 0, err
	}
	tally, err := e.ledger.Tally(ctx)
	if tally.Unreadable > 0 {
		w.Warnf("%d records cannot be read, and their tokens may stay at Keepit until they expire", tally.Unreadable)
	}
	if tally.Owed > 0 {
		w.Warnf("Keepit never answered %s and lists no token for it; if one still arrives, nobody has its password, and it expires", plain.Count(tally.Owed, "create"))
	}
	return ended - tally.Owed, err
}
