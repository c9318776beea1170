// Package holdings knows which tokens at Keepit are the mount's: its leases,
// its static roles and its root. It is the one search for those that have the
// mount's marker and no live record.
package holdings

import (
	"context"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/endpoint"
)

// Holdings knows which tokens at Keepit are the mount's.
type Holdings struct {
	conns       *connection.Source
	issuer      *store.Issuer
	ledger      *ledger.Ledger
	staticRoles *store.StaticRoles
	claims      pace.Locks
}

// New returns a mount's Holdings.
func New(conns *connection.Source, issuer *store.Issuer, records *ledger.Ledger, statics *store.StaticRoles) *Holdings {
	return &Holdings{conns: conns, issuer: issuer, ledger: records, staticRoles: statics}
}

// Count returns how many leased tokens may still work, and the static roles' names.
func (h *Holdings) Count(ctx context.Context) (leased int, statics []string, err error) {
	tally, err := h.ledger.Tally(ctx)
	if err == nil {
		statics, err = h.staticRoles.Names(ctx)
	}
	return tally.MayWork, statics, err
}

// Claim refuses a token that the mount has leased, or whose password a static
// role changes. Until release, no other request can make it the root or a static role's.
func (h *Holdings) Claim(ctx context.Context, host endpoint.URL, username string) (release func(), err error) {
	if release, err = h.claims.Acquire(ctx, username); err != nil {
		return nil, err
	}
	if err := h.checkUnmanaged(ctx, host, username); err != nil {
		release()
		return nil, err
	}
	return release, nil
}

func (h *Holdings) checkUnmanaged(ctx context.Context, host endpoint.URL, username string) error {
	records, err := h.ledger.Matching(ctx, func(s ledger.Summary) bool { return s.Username == username && s.Host() == host })
	if err != nil {
		return err
	}
	if len(records) > 0 {
		return problem.Invalidf("username: this mount has leased that token or is about to delete it (tokens/%s)", records[0].ID)
	}
	statics, err := h.staticRoles.All(ctx)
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
