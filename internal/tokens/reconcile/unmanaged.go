package reconcile

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
)

// UnmanagedToken is an API token at Keepit that the mount does not manage.
type UnmanagedToken struct {
	*keepitapi.ListedToken
	Account string
	// Expiry is a time, never or unknown.
	Expiry string
	// OtherMount is set if the token has another mount's marker.
	OtherMount bool
	// Orphan is set if it has this mount's marker and no record.
	Orphan bool
	// Managed is set for one of the mount's own tokens, which are listed only on request.
	Managed bool
}

// Key tells it from a token of the same name in another account.
func (s *UnmanagedToken) Key() string { return s.Account + "/" + s.Name }

// UnmanagedRequest says which tokens to list.
type UnmanagedRequest struct {
	// Account is the one that Unmanaged looks in, if that is not the mount's.
	Account string
	// After is an account, or the Key of a token, up to which UnmanagedEverywhere need not look.
	After string
	// Limit is the most tokens that the caller will show of UnmanagedEverywhere, or 0 for all.
	Limit int
	// IncludeManaged adds the mount's own tokens.
	IncludeManaged bool
}

// Unmanaged returns an account's API tokens that are not the mount's leases,
// static roles or root. It changes nothing.
func (r *Reconciler) Unmanaged(ctx context.Context, asked UnmanagedRequest) ([]*UnmanagedToken, error) {
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	search, err := r.newSearch(ctx)
	if err != nil {
		return nil, err
	}
	account := cmp.Or(asked.Account, search.Conn.AccountID)
	tokens, err := unmanagedIn(ctx, search, account, asked.IncludeManaged)
	return tokens, r.blameAccountID(ctx, search.Conn, account, err)
}

// UnmanagedEverywhere is Unmanaged for the accounts that tidy looks in.
func (r *Reconciler) UnmanagedEverywhere(
	ctx context.Context, asked UnmanagedRequest, w *problem.Warnings,
) ([]*UnmanagedToken, Coverage, error) {
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	search, err := r.newSearch(ctx)
	if err != nil {
		return nil, Coverage{}, err
	}
	ctx = pace.WithPriority(ctx, pace.Background)
	plan, err := r.planAll(ctx, search.Conn, asked.After, w)
	if err != nil {
		return nil, Coverage{}, err
	}
	var mu sync.Mutex
	var all []*UnmanagedToken
	covered, err := plan.run(ctx, w, func(ctx context.Context, account string) error {
		tokens, err := unmanagedIn(ctx, search, account, asked.IncludeManaged)
		if err != nil {
			return r.unlessOutOfReach(ctx, search.Conn, account, err)
		}
		mu.Lock()
		defer mu.Unlock()
		all = append(all, tokens...)
		return nil
	})
	if err != nil {
		return nil, Coverage{}, err
	}
	all = slices.DeleteFunc(all, func(t *UnmanagedToken) bool {
		return covered.isLeft(t.Account) || t.Key() <= asked.After
	})
	// The next request must also get the tokens that this one's limit cuts off.
	if covered.ResumeAfter != "" && asked.Limit > 0 && len(all) > asked.Limit {
		slices.SortFunc(all, func(a, b *UnmanagedToken) int { return cmp.Compare(a.Key(), b.Key()) })
		covered.ResumeAfter = all[asked.Limit-1].Key()
	}
	plan.adviseResuming(covered, w)
	return all, covered, nil
}

func unmanagedIn(
	ctx context.Context, search *inventory.Search, account string, includeManaged bool,
) ([]*UnmanagedToken, error) {
	listing, err := search.Conn.FullListing(ctx, account)
	if err != nil {
		return nil, err
	}
	if listing.LacksRoot {
		return nil, evidence.ErrNotWhole
	}
	found, err := search.Unmanaged(ctx, listing)
	if err != nil {
		return nil, err
	}
	var tokens []*UnmanagedToken
	isUnmanaged := map[string]bool{}
	for _, t := range found {
		token := describe(listing, account, t.ListedToken)
		token.OtherMount = t.Issuer != "" && t.Issuer != search.IssuerID
		token.Orphan = t.Relation == inventory.Orphan
		tokens = append(tokens, token)
		isUnmanaged[t.Name] = true
	}
	if !includeManaged {
		return tokens, nil
	}
	for name, t := range listing.Tokens {
		if !t.Primary && !isUnmanaged[name] && listing.Shows(name) {
			token := describe(listing, account, t)
			token.Managed = true
			tokens = append(tokens, token)
		}
	}
	return tokens, nil
}

func describe(listing *evidence.TimedListing, account string, t *keepitapi.ListedToken) *UnmanagedToken {
	expiry := cmp.Or(instant.Format(listing.FirstEnd(t)), "never")
	if _, known := t.Ends(); !known {
		expiry = "unknown"
	}
	return &UnmanagedToken{ListedToken: t, Account: account, Expiry: expiry}
}
