package reconcile

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// beforeAll is the resume_after of a survey that has not finished its first account.
// It sorts before every id. An empty one would tell a script that nothing is left.
const beforeAll = "0"

// errOutOfReach is an account that was deleted at Keepit, or has moved to another provider.
var errOutOfReach = errors.New("the account is out of the root's reach")

// planAll plans a survey of the accounts in use: those that the config, a role or a record
// names, and every subaccount. Subaccounts that nothing names are included because a restored
// snapshot may know nothing of the only token in one. after is an account or an unmanaged token's Key.
func (r *Reconciler) planAll(
	ctx context.Context, conn *connection.Conn, after string, w *problem.Warnings,
) (survey, error) {
	accounts, err := r.namedAccounts(ctx, conn)
	if err != nil {
		return survey{}, err
	}
	stage := subaccounts.Resuming
	switch after {
	case "":
		stage = subaccounts.Starting
	case beforeAll:
		stage = subaccounts.AwaitingWalk
	}
	walking, cancel := whileAccountsMayStart(ctx)
	defer cancel()
	below, err := r.directory.All(walking, conn, stage)
	if keepitapi.IsNotAsked(err) {
		return survey{}, err
	}
	// An ordinary account may have no list of subaccounts.
	if keepitapi.IsRefusal(err) && !accounts[grant.AnySubaccount] {
		err = nil
	}
	s := newSurvey(conn, conn.AccountID, nil)
	s.after = after
	s.stillWalking = below.StillWalking
	s.waitedForWalk = below.Waited
	if err := cmp.Or(err, below.Failure); err != nil {
		s.mayLackAccounts = true
		w.Warnf("subaccounts that no role or record names may be left out: %s", err)
	}

	for _, id := range below.Accounts {
		accounts[id] = true
	}
	delete(accounts, "")
	delete(accounts, grant.AnySubaccount)
	maps.DeleteFunc(accounts, func(id string, _ bool) bool { return isPassed(id, after) })
	s.accounts = slices.Sorted(maps.Keys(accounts))
	return s, nil
}

// isPassed reports whether all of an account comes before after, which is an account or a token's Key.
func isPassed(account, after string) bool {
	if last, _, isKey := strings.Cut(after, "/"); isKey {
		return account+"/" < last+"/"
	}
	return after != beforeAll && account <= after
}

// namedAccounts returns the accounts that the config, the roles and the records name.
// The set may also have "" and grant.AnySubaccount.
func (r *Reconciler) namedAccounts(ctx context.Context, conn *connection.Conn) (map[string]bool, error) {
	accounts := map[string]bool{conn.AccountID: true, conn.Root.AccountID: true}
	roles, err := r.roles.All(ctx)
	if err != nil {
		return nil, err
	}
	for _, role := range roles {
		for _, id := range append([]string{role.AccountID}, role.AllowedAccounts...) {
			accounts[id] = true
		}
	}
	err = r.ledger.Each(ctx, func(s ledger.Summary) {
		if s.Host() == conn.Host {
			accounts[s.Account()] = true
		}
	})
	return accounts, err
}

// unlessOutOfReach replaces Keepit's denial of a call with errOutOfReach, if that is its cause.
func (r *Reconciler) unlessOutOfReach(ctx context.Context, conn *connection.Conn, account string, err error) error {
	if !subaccounts.IsDenied(err) {
		return err
	}
	out, unknown := r.directory.IsOutOfReach(ctx, conn, account, time.Time{})
	switch {
	case out:
		return errOutOfReach
	case keepitapi.IsNotAsked(unknown):
		return unknown
	}
	return err
}

// blameAccountID makes Keepit's refusal the caller's mistake, unless the account is known to exist.
func (r *Reconciler) blameAccountID(ctx context.Context, conn *connection.Conn, account string, err error) error {
	if !keepitapi.IsRefusal(err) || conn.IsOwn(account) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Patience(connection.SideQuestion))
	defer cancel()
	if listed, _ := r.directory.Has(ctx, conn, account); listed {
		return err
	}
	return problem.Invalidf("account_id: %w; check the id against vault list <mount>/accounts", err)
}
