package revocation

import (
	"context"
	"sync"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/keepitapi"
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

// ByAccount works on the items of many accounts, pace.Width at a time in all, and
// returns each account's first failure. An outage ends an account's work, so that
// Keepit is not asked once a token while it is down.
func ByAccount[T any](
	ctx context.Context, limiter *pace.Limiter, items []T, accountOf func(T) string, work func(T) error,
) (failures map[string]error) {
	var mu sync.Mutex
	var down sync.Map
	failures = map[string]error{}
	eachByAccount(ctx, limiter, items, accountOf, func(item T) {
		account := accountOf(item)
		if _, isDown := down.Load(account); isDown {
			return
		}
		err := work(item)
		if keepitapi.IsOutage(err) {
			down.Store(account, true)
		}
		mu.Lock()
		defer mu.Unlock()
		if err != nil && failures[account] == nil {
			failures[account] = err
		}
	})
	return failures
}

// UntilOutage is ByAccount for the items of one account.
func UntilOutage[T any](ctx context.Context, items []T, work func(T) error) error {
	return ByAccount(ctx, nil, items, func(T) string { return "" }, work)[""]
}
