package revocation

import (
	"context"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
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

// byAccount works on tokens, with their accounts side by side and in the order in
// which they first come. It returns the outcome for each account that it reached.
func (r *Revoker) byAccount(
	ctx context.Context, records []ledger.Summary, work func(ledger.Summary) error,
) map[string]error {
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
			if s, _ := r.ledger.Find(id); s.Standing == ledger.Leased || s.Standing.IsOwed() {
				return unlessMayAppear(work(s))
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
func (r *Revoker) FreePlaces(ctx context.Context, uncertain []ledger.Summary) {
	_, _ = r.freeing.Get(ctx, uncertain[0].Role(), func(ctx context.Context) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, connection.SideQuestion)
		defer cancel()
		r.byAccount(ctx, uncertain, func(s ledger.Summary) error {
			token := s.Target()
			if !token.IsNamed() && time.Since(token.IssuedAt) <= placeWait {
				return nil
			}
			return r.deleteTokenAndRecord(ctx, token)
		})
		return struct{}{}, nil
	})
}
