package revocation

import (
	"context"
	"fmt"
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

// remains is what is left of the tokens that an operator waits to see deleted.
type remains struct {
	// left are the tokens that may still work, and that another try may delete.
	left int
	// failures has the first failure in each account. Without one, the time was too short.
	failures map[string]error
	// outOfReach are the tokens in accounts that the root no longer reaches.
	outOfReach int
	// neverSeen are the creates that went unanswered, whose tokens a listing lacks a minute later.
	neverSeen int
}

// drain deletes tokens until all are settled, one fails, or ctx leaves no time. It waits
// for those that are still being issued, and for those that Keepit may not know yet.
func (r *Revoker) drain(ctx context.Context, records []ledger.Summary) remains {
	rest := remains{failures: map[string]error{}}
	var mu sync.Mutex
	neverSeen := map[string]bool{}
	revoke := func(s ledger.Summary, how attempts) progress {
		isKnownByNow := time.Since(s.Target().IssuedAt) >= evidence.KnownAfter
		p := r.revoke(ctx, s.Target(), how)
		if s.State() == store.Live && p.next != deleteRecord {
			p = p.unstored(r.ledger.MarkRevoking(ctx, s))
		}
		mu.Lock()
		defer mu.Unlock()
		neverSeen[s.ID] = p.next == watch && isKnownByNow && !s.Target().IsNamed()
		if p.next == retry && rest.failures[s.Account()] == nil {
			rest.failures[s.Account()] = p.reason
		}
		return p
	}
	isSettled := func(s ledger.Summary) bool {
		switch now, known := r.ledger.Find(s.ID); {
		case !known:
		case now.Standing == ledger.OutOfReach:
			rest.outOfReach++
		case neverSeen[s.ID]:
			rest.neverSeen++
		default:
			return false
		}
		return true
	}
	records = slices.Clone(records)
	for pause := time.Second; ; pause = min(2*pause, connection.LongestLag) {
		work := r.newBatch()
		work.thorough = true
		work.run(ctx, records, revoke)
		records = slices.DeleteFunc(records, isSettled)
		if len(records) == 0 || len(rest.failures) > 0 || !pace.Pause(ctx, pause) {
			rest.left = len(records)
			return rest
		}
	}
}

// cause says why tokens are left. Keepit's own failures come before calls that the engine did not make.
func (rest remains) cause() error {
	accounts := slices.Sorted(maps.Keys(rest.failures))
	failed := slices.DeleteFunc(slices.Clone(accounts), func(account string) bool {
		return keepitapi.IsNotAsked(rest.failures[account])
	})
	switch {
	case len(failed) > 0:
		return failureIn(len(failed), failed[0], rest.failures[failed[0]])
	case len(accounts) > 0:
		return rest.failures[accounts[0]]
	}
	return problem.Limitedf("they take more time to delete, are still being issued, " +
		"or are too new for Keepit's word that they are gone")
}

// failureIn gives one account's failure as an example of them all.
func failureIn(accounts int, example string, err error) error {
	return fmt.Errorf("in %s; in %s: %w", plain.Count(accounts, "account"), example, err)
}

// warnOfUnknown names the tokens that no listing has shown, and those whose records cannot be read.
func (r *Revoker) warnOfUnknown(ctx context.Context, rest remains, w *problem.Warnings) error {
	tally, err := r.ledger.Tally(ctx)
	if tally.Unreadable > 0 {
		w.Warnf("%d records cannot be read, and their tokens may stay at Keepit until they expire", tally.Unreadable)
	}
	if rest.neverSeen > 0 {
		w.Warnf("Keepit never answered %s and lists no token for it; "+
			"if one still arrives, nobody has its password, and it expires", plain.Count(rest.neverSeen, "create"))
	}
	return err
}

// RevokeAll deletes every token in the ledger, for a mount that makes no more, and
// returns how many it deleted. The records of tokens that are out of reach or were
// never seen stay, for the case that the mount gets a config again.
func (r *Revoker) RevokeAll(ctx context.Context, w *problem.Warnings) (deleted int, err error) {
	ctx = pace.WithPriority(ctx, pace.Revocation)
	records, err := r.ledger.Matching(ctx, func(ledger.Summary) bool { return true })
	if err != nil {
		return 0, err
	}
	rest := r.drain(ctx, records)
	if rest.left > 0 {
		return 0, fmt.Errorf("%d tokens are left: %w", rest.left, rest.cause())
	}
	if rest.outOfReach > 0 {
		w.Warnf("%s could not be deleted, in accounts that the root credential no longer reaches; "+
			"if such an account has only moved, its tokens work until they expire, and tokens/ lists them until then",
			plain.Count(rest.outOfReach, "token"))
	}
	return len(records) - rest.outOfReach - rest.neverSeen, r.warnOfUnknown(ctx, rest, w)
}
