package reconcile

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// accountsInUse returns, sorted, every account that the config, a role or a record
// names, and every subaccount. Subaccounts that nothing names are included because
// a restored snapshot may know nothing of the only token in one.
func (r *Reconciler) accountsInUse(
	ctx context.Context, conn *connection.Conn, w *problem.Warnings,
) ([]string, error) {
	accounts := map[string]bool{conn.AccountID: true, conn.Root.AccountID: true}
	roles, rolesErr := r.roles.All(ctx)
	for _, role := range roles {
		for _, id := range append([]string{role.AccountID}, role.AllowedAccounts...) {
			accounts[id] = true
		}
	}
	err := r.ledger.Each(ctx, func(s ledger.Summary) {
		if s.Host() == conn.Host {
			accounts[s.Account()] = true
		}
	})
	if err := cmp.Or(rolesErr, err); err != nil {
		return nil, err
	}

	ctx, cancel := context.WithTimeout(ctx, budget/2)
	defer cancel()
	below, err := r.directory.All(ctx, conn, subaccounts.Starting)
	err = cmp.Or(err, below.Failure)
	if below.StillWalking {
		err = memo.ErrStillAsking
	}
	// An ordinary account may have no list of subaccounts.
	if err != nil && (!keepitapi.IsRefusal(err) || accounts[grant.AnySubaccount]) {
		w.Warnf("subaccounts that no role or record names may be left out: %s", err)
	}
	for _, id := range below.Accounts {
		accounts[id] = true
	}
	delete(accounts, "")
	delete(accounts, grant.AnySubaccount)
	return slices.Sorted(maps.Keys(accounts)), nil
}
