package reconcile

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"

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
}

// Key tells it from a token of the same name in another account.
func (s *UnmanagedToken) Key() string { return s.Account + "/" + s.Name }

// Unmanaged returns an account's API tokens that are not the mount's leases,
// static roles or root. It changes nothing.
func (r *Reconciler) Unmanaged(ctx context.Context, account string) ([]*UnmanagedToken, error) {
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	search, err := r.newSearch(ctx)
	if err != nil {
		return nil, err
	}
	tokens, err := unmanagedIn(ctx, search, cmp.Or(account, search.Conn.AccountID))
	if account != "" && keepitapi.IsRefusal(err) {
		return nil, problem.Invalidf("account_id: %w", err)
	}
	return tokens, err
}

// UnmanagedEverywhere is Unmanaged for the accounts that tidy looks in. after is
// an account, or the Key of a token, up to which it need not listing.
func (r *Reconciler) UnmanagedEverywhere(
	ctx context.Context, after string, w *problem.Warnings,
) (all []*UnmanagedToken, c Coverage, err error) {
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	search, err := r.newSearch(ctx)
	if err != nil {
		return nil, c, err
	}
	accounts, err := r.accountsInUse(ctx, search.Conn, w)
	if err != nil {
		return nil, c, err
	}
	accounts = slices.DeleteFunc(accounts, func(id string) bool { return isPassed(id, after) })
	var mu sync.Mutex
	c, err = survey(ctx, accounts, search.Conn.AccountID, w, func(account string) error {
		tokens, err := unmanagedIn(ctx, search, account)
		mu.Lock()
		defer mu.Unlock()
		all = append(all, tokens...)
		return err
	})
	return all, c, err
}

// isPassed reports whether nothing in an account comes after after, which is an account or a token's Key.
func isPassed(account, after string) bool {
	if last, _, isKey := strings.Cut(after, "/"); isKey {
		return account+"/" < last+"/"
	}
	return account <= after
}

func unmanagedIn(ctx context.Context, search *inventory.Search, account string) ([]*UnmanagedToken, error) {
	listing, err := search.Conn.FullListing(ctx, account)
	if err != nil {
		return nil, err
	}
	if listing.LacksRoot {
		return nil, evidence.ErrNotWhole
	}
	found, err := search.Unmanaged(ctx, listing)
	var tokens []*UnmanagedToken
	for _, t := range found {
		expiry := cmp.Or(instant.Format(listing.FirstEnd(t.ListedToken)), "never")
		if _, whole := t.Ends(); !whole {
			expiry = "unknown"
		}
		tokens = append(tokens, &UnmanagedToken{
			ListedToken: t.ListedToken,
			Account:     account,
			Expiry:      expiry,
			OtherMount:  t.Issuer != "" && t.Issuer != search.IssuerID,
			Orphan:      t.Relation == inventory.Orphan,
		})
	}
	return tokens, err
}
