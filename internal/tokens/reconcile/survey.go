package reconcile

import (
	"context"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
)

const (
	// budget ends a survey before the CLI's own time-out of a minute.
	budget = 55 * time.Second
	// lastAccount is how much of the budget must be left for another account to be started.
	lastAccount = 15 * time.Second

	// maxLeftOut bounds the warnings about accounts that failed.
	maxLeftOut = 10
)

// Coverage is how far a survey of accounts came.
type Coverage struct {
	// Accounts were compared.
	Accounts []string
	// Failed could not be compared, as Keepit or storage failed.
	Failed []string
	// Left are the accounts for which there was no time.
	Left []string
	// ResumeAfter is the last id before those that are left.
	ResumeAfter string
}

// survey visits accounts side by side, in their order. It fails only if the main
// account does, and no other succeeds.
func survey(
	ctx context.Context, accounts []string, main string, w *problem.Warnings, visit func(account string) error,
) (Coverage, error) {
	deadline, _ := ctx.Deadline()
	starting, cancel := context.WithDeadline(ctx, deadline.Add(-lastAccount))
	defer cancel()
	var mu sync.Mutex
	failures := map[string]error{}
	begun := pace.Each(starting, accounts, func(account string) {
		err := visit(account)
		mu.Lock()
		defer mu.Unlock()
		failures[account] = err
	})

	c := Coverage{Left: accounts[begun:]}
	for _, account := range accounts[:begun] {
		if failures[account] == nil {
			c.Accounts = append(c.Accounts, account)
			continue
		}
		c.Failed = append(c.Failed, account)
		if len(c.Failed) <= maxLeftOut {
			w.Warnf("account %s is left out: %s", account, failures[account])
		}
	}
	if len(c.Failed) > maxLeftOut {
		w.Warnf("%d more accounts are left out; accounts_failed has all", len(c.Failed)-maxLeftOut)
	}
	if len(c.Left) > 0 {
		if begun == 0 {
			return c, problem.Limitedf("the time ran out before any account was looked at; try again")
		}
		c.ResumeAfter = accounts[begun-1]
		w.Warnf("time ran out, and %d accounts are left; to go on, send the same request with after=%s",
			len(c.Left), c.ResumeAfter)
	}
	if len(c.Accounts) == 0 {
		return c, failures[main]
	}
	return c, nil
}
