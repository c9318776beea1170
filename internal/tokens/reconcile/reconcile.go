// Package reconcile compares Keepit's accounts with the ledger, for tidy and for
// the list of unmanaged tokens. An account that fails is named and stops no other,
// and a token under a lease is never deleted.
package reconcile

import (
	"context"
	"sync/atomic"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
)

// Reconciler compares Keepit with the ledger.
type Reconciler struct {
	conns     *connection.Source
	ledger    *ledger.Ledger
	roles     *store.Roles
	directory *subaccounts.Directory
	inventory *inventory.Inventory
	revoker   *revocation.Revoker

	lastReport atomic.Pointer[TidyReport]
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

// newSearch prepares one request's comparison of listings with what the mount holds.
func (r *Reconciler) newSearch(ctx context.Context) (*inventory.Search, error) {
	conn, err := r.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	return r.inventory.NewSearch(ctx, conn)
}
