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
	// OtherMount is set if it has another mount's marker, and Orphan if it has this one's and no record.
	OtherMount, Orphan bool
}

// Key tells it from a token of the same name in another account.
func (s *UnmanagedToken) Key() string { return s.Account + "/" + s.Name }

// Unmanaged returns an account's API tokens that are not the mount's leases,
// static roles or root. It changes nothing.
func (r *Reconciler) Unmanaged(ctx context.Context, account string) ([]*UnmanagedToken, error) {
	ctx, cancel, search, err := r.begin(ctx)
	defer cancel()
	if err != nil {
		return nil, err
	}
	strangers, err := unmanagedIn(ctx, search, cmp.Or(account, search.Conn.AccountID))
	if account != "" && keepitapi.IsRefusal(err) {
		return nil, problem.Invalidf("account_id: %w", err)
	}
	return strangers, err
}

// UnmanagedEverywhere is Unmanaged for the accounts that tidy looks in. after is
// an account, or the Key of a token, up to which it need not look.
func (r *Reconciler) UnmanagedEverywhere(ctx context.Context, after string, w *problem.Warnings) (all []*UnmanagedToken, c Coverage, err error) {
	ctx, cancel, search, err := r.begin(ctx)
	defer cancel()
	if err != nil {
		return nil, c, err
	}
	accounts, err := r.accountsInUse(ctx, search.Conn, w)
	if err != nil {
		return nil, c, err
	}
	last, _, isKey := strings.Cut(after, "/")
	accounts = slices.DeleteFunc(accounts, func(id string) bool { return (isKey && id+"/" < last+"/") || (!isKey && id <= last) })
	var mu sync.Mutex
	c, err = survey(ctx, accounts, search.Conn.AccountID, w, func(account string) error {
		strangers, err := unmanagedIn(ctx, search, account)
		mu.Lock()
		defer mu.Unlock()
		all = append(all, strangers...)
		return err
	})
	return all, c, err
}

func unmanagedIn(ctx context.Context, search *inventory.Search, account string) (strangers []*UnmanagedToken, err error) {
	look, err := search.Conn.FullListing(ctx, account)
	if err != nil {
		return nil, err
	}
	if look.LacksRoot {
		return nil, evidence.ErrNotWhole
	}
	found, err := search.Unmanaged(ctx, look)
	for _, t := range found {
		expiry := cmp.Or(instant.Format(look.FirstEnd(t.ListedToken)), "never")
		if _, whole := t.Ends(); !whole {
			expiry = "unknown"
		}
		strangers = append(strangers, &UnmanagedToken{t.ListedToken, account, expiry, t.Issuer != "" && t.Issuer != search.IssuerID, t.Relation == inventory.Orphan})
	}
	return strangers, err
}
