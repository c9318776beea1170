package grant

import (
	"cmp"
	"fmt"
	"slices"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// AnySubaccount stands, in a role's allowed_account_ids, for every account below the mount's.
const AnySubaccount = "*"

// MaxAccounts bounds a role's list of accounts.
const MaxAccounts = 10_000

// Account returns the account in which a role issues, given the one in the
// path, if any. If only AnySubaccount grants it, the caller must still see to
// it that Keepit has a subaccount with exactly this id.
func Account(r *store.Role, inPath string, cfg *store.Config) (account string, unproven bool, err error) {
	if inPath == "" && r.AccountRequired {
		return "", false, problem.Invalidf("role %q has account_required, so read creds/%[1]s/<account id>", r.Name)
	}
	if inPath == "" {
		// Otherwise the path without the account would get past a policy that denies the path with it.
		account = cmp.Or(r.AccountID, cfg.AccountID)
		if allowsInPath(r, account, cfg) {
			return "", false, problem.Invalidf(
				"role %q has its own account in allowed_account_ids, so read creds/%s/%s", r.Name, r.Name, account)
		}
		return account, false, nil
	}
	switch {
	case len(r.AllowedAccounts) == 0:
		return "", false, problem.Invalidf("role %q has no allowed_account_ids, so its path takes no account", r.Name)
	case keepitapi.CheckAccountID(inPath) != nil:
		return "", false, problem.Invalidf("%s: %w", problem.Quoted(inPath), keepitapi.CheckAccountID(inPath))
	case !allowsInPath(r, inPath, cfg):
		return "", false, problem.Invalidf(
			"role %q does not allow account %s; an id matches exactly, and * stands for subaccounts only",
			r.Name, inPath)
	}
	return inPath, !slices.Contains(r.AllowedAccounts, inPath), nil
}

func allowsInPath(r *store.Role, account string, cfg *store.Config) bool {
	return slices.Contains(r.AllowedAccounts, account) ||
		(slices.Contains(r.AllowedAccounts, AnySubaccount) && !cfg.IsOwn(account))
}

// CheckAllowedAccount checks one item of allowed_account_ids.
func CheckAllowedAccount(id string) error {
	if id == AnySubaccount {
		return nil
	}
	if err := keepitapi.CheckAccountID(id); err != nil {
		return fmt.Errorf("%s: %w, and * stands alone", problem.Quoted(id), err)
	}
	return nil
}
