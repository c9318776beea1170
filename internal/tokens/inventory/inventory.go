// Package inventory knows which tokens at Keepit are the mount's: its leases,
// its static roles and its root. It is the one search for those that have the
// mount's marker and no live record.
package inventory

import (
	"context"
	"slices"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// Inventory knows which tokens at Keepit are the mount's.
type Inventory struct {
	conns       *connection.Source
	issuerID    *store.IssuerID
	ledger      *ledger.Ledger
	staticRoles *store.StaticRoles
	claims      pace.Locks
}

// New returns a mount's Inventory.
func New(
	conns *connection.Source, issuerID *store.IssuerID, records *ledger.Ledger, staticRoles *store.StaticRoles,
) *Inventory {
	return &Inventory{conns: conns, issuerID: issuerID, ledger: records, staticRoles: staticRoles}
}

// Count returns how many leased tokens may still work, and the static roles' names.
func (i *Inventory) Count(ctx context.Context) (leased int, statics []string, err error) {
	tally, err := i.ledger.Tally(ctx)
	if err != nil {
		return 0, nil, err
	}
	statics, err = i.staticRoles.Names(ctx)
	return tally.MayWork, statics, err
}

// Claim refuses a token that the mount has leased, or whose password a static
// role changes. Until release, no other request can make it the root or a static role's.
func (i *Inventory) Claim(ctx context.Context, host endpoint.URL, username string) (release func(), err error) {
	release, err = i.claims.Acquire(ctx, username)
	if err != nil {
		return nil, err
	}
	if err := i.checkUnmanaged(ctx, host, username); err != nil {
		release()
		return nil, err
	}
	return release, nil
}

func (i *Inventory) checkUnmanaged(ctx context.Context, host endpoint.URL, username string) error {
	records, err := i.ledger.Matching(ctx, func(s ledger.Summary) bool {
		return s.Username == username && s.Host() == host
	})
	if err != nil {
		return err
	}
	if len(records) > 0 {
		return problem.Invalidf("username: this mount has leased that token or is about to delete it (tokens/%s)",
			records[0].ID)
	}
	statics, err := i.staticRoles.All(ctx)
	if err != nil {
		return err
	}
	for _, r := range statics {
		if r.Host == host && r.Username == username {
			return problem.Invalidf("username: static role %q already holds that token", r.Name)
		}
	}
	return nil
}

// IsRoot reports whether this is the name at Keepit of the mount's root.
func (i *Inventory) IsRoot(ctx context.Context, username string) (bool, error) {
	conn, err := i.conns.Find(ctx)
	return conn != nil && conn.Username == username, err
}

// StaticRolesWith returns the sorted names of the static roles that keep accepts.
func (i *Inventory) StaticRolesWith(ctx context.Context, keep func(*store.StaticRole) bool) ([]string, error) {
	statics, err := i.staticRoles.All(ctx)
	var names []string
	for _, r := range statics {
		if keep(r) {
			names = append(names, r.Name)
		}
	}
	slices.Sort(names)
	return names, err
}
