// Package reconcile compares accounts with the ledger, for tidy and for the list
// of unmanaged tokens. An account that fails is named and stops no other, and a
// token under a lease is never deleted.
package reconcile

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
)

const (
	// budget ends a survey before the CLI's own time-out of a minute.
	budget = 55 * time.Second
	// lastAccount is how much of it an account has at least.
	lastAccount = 15 * time.Second

	// maxLeftOut bounds the warnings about accounts that failed.
	maxLeftOut = 10
)

// Reconciler compares Keepit with the ledger.
type Reconciler struct {
	conns     *connection.Source
	ledger    *ledger.Ledger
	roles     *store.Roles
	directory *subaccounts.Directory
	inventory *inventory.Inventory
	revoker   *revocation.Revoker

	last atomic.Pointer[TidyReport]
}

// Parts are what a Reconciler works with.
type Parts struct {
	Conns     *connection.Source
	Ledger    *ledger.Ledger
	Roles     *store.Roles
	Directory *subaccounts.Directory
	Inventory *inventory.Inventory
	Revoker   *revocation.Revoker
}

// New returns a mount's Reconciler.
func New(p Parts) *Reconciler {
	return &Reconciler{
		conns:     p.Conns,
		ledger:    p.Ledger,
		roles:     p.Roles,
		directory: p.Directory,
		inventory: p.Inventory,
		revoker:   p.Revoker,
	}
}

// Coverage is how far a survey of accounts came.
type Coverage struct {
	// Accounts were looked at, Failed could not be, and there was no time for those Left.
	Accounts, Failed, Left []string
	// ResumeAfter is the last id before those that are left.
	ResumeAfter string
}

// begin starts a request's search, and the time that it has.
func (r *Reconciler) begin(ctx context.Context) (_ context.Context, _ context.CancelFunc, search *inventory.Search, err error) {
	ctx, cancel := context.WithTimeout(ctx, budget)
	conn, err := r.conns.Ready(ctx)
	if err == nil {
		search, err = r.inventory.NewSearch(ctx, conn)
	}
	return ctx, cancel, search, err
}

// survey looks at accounts side by side, in their order. It fails only if the
// one that matters most does, and no other succeeds.
func survey(ctx context.Context, accounts []string, main string, w *problem.Warnings, look func(account string) error) (c Coverage, err error) {
	deadline, _ := ctx.Deadline()
	starting, cancel := context.WithDeadline(ctx, deadline.Add(-lastAccount))
	defer cancel()
	var mu sync.Mutex
	failures := map[string]error{}
	begun := pace.Each(starting, accounts, func(account string) {
		err := look(account)
		mu.Lock()
		defer mu.Unlock()
		failures[account] = err
	})
	for _, account := range accounts[:begun] {
		if failures[account] == nil {
			c.Accounts = append(c.Accounts, account)
		} else if c.Failed = append(c.Failed, account); len(c.Failed) <= maxLeftOut {
			w.Warnf("account %s is left out: %s", account, failures[account])
		}
	}
	if len(c.Failed) > maxLeftOut {
		w.Warnf("%d more accounts are left out; accounts_failed has all", len(c.Failed)-maxLeftOut)
	}
	if c.Left = accounts[begun:]; len(c.Left) > 0 {
		if begun == 0 {
			return c, problem.Limitedf("the time ran out before any account was looked at; try again")
		}
		c.ResumeAfter = accounts[begun-1]
		w.Warnf("time ran out, and %d accounts are left; to go on, send the same request with after=%s", len(c.Left), c.ResumeAfter)
	}
	if len(c.Accounts) == 0 {
		return c, failures[main]
	}
	return c, nil
}

// accountsInUse returns, sorted, every account that the config, a role or a
// record names, and every subaccount: a restored snapshot may know nothing of
// the only token in one.
func (r *Reconciler) accountsInUse(ctx context.Context, conn *connection.Conn, w *problem.Warnings) ([]string, error) {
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
	below, err := r.directory.All(ctx, conn)
	// An ordinary account may have no list of subaccounts.
	if err != nil && (!keepitapi.IsRefusal(err) || accounts[grant.AnySubaccount]) {
		w.Warnf("subaccounts that no role or record names may be left out: %s", err)
	}
	for _, id := range below {
		accounts[id] = true
	}
	delete(accounts, "")
	delete(accounts, grant.AnySubaccount)
	return slices.Sorted(maps.Keys(accounts)), nil
}
