package revocation

import (
	"context"
	"sync"

	"vault-plugin-secrets-keepit/internal/base/pace"
)

// eachByAccount works on the items of many accounts, pace.Width at a time in all.
// Accounts begin in the order in which they first come. An account's first item goes
// alone, so that work can pass over the others if that shows the account to be down.
func eachByAccount[T any](
	ctx context.Context, limiter *pace.Limiter, items []T, accountOf func(T) string, work func(T),
) {
	var accounts []string
	groups := map[string][]T{}
	for _, item := range items {
		account := accountOf(item)
		if groups[account] == nil {
			accounts = append(accounts, account)
		}
		groups[account] = append(groups[account], item)
	}

	pool := pace.NewPool(limiter)
	// An account waits for the pool without holding a share of it.
	var waiting sync.WaitGroup
	for _, account := range accounts {
		group := groups[account]
		firstDone := make(chan struct{})
		begun := pool.Go(ctx, func() {
			defer close(firstDone)
			work(group[0])
		})
		if !begun {
			break
		}
		waiting.Go(func() {
			<-firstDone
			for _, item := range group[1:] {
				if !pool.Go(ctx, func() { work(item) }) {
					return
				}
			}
		})
	}
	waiting.Wait()
	pool.Wait()
}
