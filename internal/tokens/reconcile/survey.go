package reconcile

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const (
	// budget ends a survey before the CLI's own time-out of a minute.
	budget = 55 * time.Second
	// lastAccount is how much of the budget must be left for another account to be started.
	lastAccount = 15 * time.Second
	// ampleTime is enough for a healthy account, unless Keepit is slow with each of callsPerAccount calls.
	ampleTime       = budget - lastAccount
	callsPerAccount = 3

	// maxLeftOut bounds the warnings about accounts that failed.
	maxLeftOut = 10
)

var errTooSlow = problem.Upstreamf("Keepit did not answer for it in time, within the %s that a request has", budget)

// Coverage is how far a survey of accounts came.
type Coverage struct {
	// Accounts were compared.
	Accounts []string
	// Failed could not be compared, as Keepit or storage failed.
	Failed []string
	// OutOfReach were deleted at Keepit or have moved away, so there is nothing to compare.
	OutOfReach []string
	// Left are the accounts for which there was no time.
	Left []string
	// ResumeAfter sorts before all that is left. It is empty only if nothing is.
	ResumeAfter string

	// mayLackAccounts is set if Keepit failed to give a list of subaccounts.
	mayLackAccounts bool
}

// isLeft reports whether the next request covers an account. What this one found there would come twice.
func (c *Coverage) isLeft(account string) bool {
	_, found := slices.BinarySearch(c.Left, account)
	return found
}

// survey is one request's visit to a number of accounts.
type survey struct {
	// accounts are sorted.
	accounts []string
	// main is the account whose failure fails the request, if no other succeeds.
	main string
	// limiter and usualDelay are the pace at which Keepit can be asked.
	limiter    *pace.Limiter
	usualDelay time.Duration
	// after is where the request was asked to go on from.
	after string
	// stillWalking is set while the subaccounts are being listed. No account is visited
	// until they all are, as one that is found later could sort before it and be skipped.
	stillWalking bool
	// waitedForWalk is set if listing the subaccounts took time that the next request will not lose.
	waitedForWalk   bool
	mayLackAccounts bool
}

func newSurvey(conn *connection.Conn, main string, accounts []string) survey {
	return survey{accounts: accounts, main: main, limiter: conn.Client.Limiter(), usualDelay: conn.Client.UsualDelay()}
}

// visitor does a survey's work in one account. Its calls to Keepit must use ctx, which has their
// priority. A visit that fails must have changed nothing, as it may be repeated.
type visitor func(ctx context.Context, account string) error

// outcome is how the visit to one account ended.
type outcome struct {
	err error
	// unfinished is set if the engine's own limits ended the visit, which then says nothing of the account.
	unfinished bool
}

// whileAccountsMayStart returns the part of a survey's time in which a visit may begin.
func whileAccountsMayStart(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline, _ := ctx.Deadline()
	return context.WithDeadline(ctx, deadline.Add(-lastAccount))
}

// run visits the accounts side by side, in their order, until the deadline of ctx is near.
func (s survey) run(ctx context.Context, w *problem.Warnings, visit visitor) (Coverage, error) {
	var outcomes map[string]outcome
	if !s.stillWalking {
		outcomes = s.visitAll(ctx, visit)
	}
	done := 0
	for _, account := range s.accounts {
		if o, visited := outcomes[account]; !visited || o.unfinished {
			break
		}
		done++
	}

	c := Coverage{Left: s.accounts[done:], mayLackAccounts: s.mayLackAccounts}
	c.sortOut(s.accounts[:done], outcomes, w)
	switch {
	case s.stillWalking:
		c.ResumeAfter = cmp.Or(s.after, beforeAll)
	case len(c.Left) == 0:
	case done == 0 && !s.waitedForWalk:
		// The same request would end the same way, so a script must not repeat it without a pause.
		return c, cmp.Or(outcomes[c.Left[0]].err, connection.ErrNoTurn)
	default:
		c.ResumeAfter = cmp.Or(s.after, beforeAll)
		if done > 0 {
			c.ResumeAfter = s.accounts[done-1]
		}
	}
	if len(c.Accounts) == 0 && slices.Contains(c.Failed, s.main) {
		return c, outcomes[s.main].err
	}
	return c, nil
}

// adviseResuming says how to go on, if anything is left.
func (s survey) adviseResuming(c Coverage, w *problem.Warnings) {
	switch {
	case s.stillWalking:
		w.Warnf("time ran out while the subaccounts were being listed, which continues in the background; "+
			"to go on, send the same request with after=%s", c.ResumeAfter)
	case c.ResumeAfter != "":
		w.Warnf("time ran out, and %d accounts are left; to go on, send the same request with after=%s",
			len(c.Left), c.ResumeAfter)
	}
}

// visitAll returns the outcome of each visit that began.
func (s survey) visitAll(ctx context.Context, visit visitor) map[string]outcome {
	starting, stopStarting := whileAccountsMayStart(ctx)
	defer stopStarting()
	var mu sync.Mutex
	outcomes := map[string]outcome{}
	pool := pace.NewNarrowPool(s.limiter, max(time.Second, s.usualDelay))
	for i, account := range s.accounts {
		begun := pool.Go(starting, func() {
			o := s.visitOne(ctx, account, i == 0, visit)
			if o.unfinished {
				stopStarting() // The next request has to go on from here anyway.
			}
			mu.Lock()
			defer mu.Unlock()
			outcomes[account] = o
		})
		if !begun {
			break
		}
	}
	pool.Wait()
	return outcomes
}

func (s survey) visitOne(ctx context.Context, account string, isFirst bool, visit visitor) outcome {
	// A survey gives way to issues and revocations. Only its first account ranks with
	// issues, so that each request gets further however much background work is waiting.
	background := pace.WithPriority(ctx, pace.Background)
	started := time.Now()
	var err error
	if isFirst {
		err = visit(pace.WithPriority(ctx, pace.Request), account)
	}
	// Where issues are turned away for lack of room, background work still has its share.
	if !isFirst || (keepitapi.IsNotAsked(err) && ctx.Err() == nil) {
		err = visit(background, account)
	}
	notAsked := keepitapi.IsNotAsked(err)
	if err == nil || ctx.Err() == nil {
		return outcome{err: err, unfinished: notAsked}
	}

	// The request's end cut the visit short. That is the account's failure only if
	// the next request, which would start with it, could not be expected to fare better.
	hadAllTheTime := isFirst && !s.waitedForWalk
	hadAmpleTime := time.Since(started) >= max(ampleTime, callsPerAccount*s.usualDelay)
	if notAsked && hadAllTheTime && s.limiter == nil {
		return outcome{err: errTooSlow}
	}
	return outcome{err: err, unfinished: notAsked || (!hadAllTheTime && !hadAmpleTime)}
}

// sortOut files the accounts whose visits were finished, and warns of those that were not compared.
func (c *Coverage) sortOut(accounts []string, outcomes map[string]outcome, w *problem.Warnings) {
	for _, account := range accounts {
		switch err := outcomes[account].err; {
		case err == nil:
			c.Accounts = append(c.Accounts, account)
		case errors.Is(err, errOutOfReach):
			c.OutOfReach = append(c.OutOfReach, account)
		default:
			c.Failed = append(c.Failed, account)
			if len(c.Failed) <= maxLeftOut {
				w.Warnf("account %s is left out: %s", account, err)
			}
		}
	}
	if len(c.Failed) > maxLeftOut {
		w.Warnf("%d more accounts are left out; accounts_failed lists them all", len(c.Failed)-maxLeftOut)
	}
	if len(c.OutOfReach) > 0 {
		w.Warnf("Keepit no longer has %s within the root credential's reach; see accounts_out_of_reach, "+
			"and remove such ids from the roles that name them", plain.Count(len(c.OutOfReach), "account"))
	}
}
