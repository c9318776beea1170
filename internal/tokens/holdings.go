package tokens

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
	ledger      *ledger.Ledger
	staticRoles *store.StaticRoles
	claims      pace.Locks
}

// NewHoldings returns a mount's Holdings.
func NewHoldings(records *ledger.Ledger, statics *store.StaticRoles) *Holdings {
	return &Holdings{ledger: records, staticRoles: statics}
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

// names returns the names at Keepit of the root and of all that the mount manages there.
func (h *Holdings) names(ctx context.Context, conn *connection.Conn) (map[string]bool, error) {
	held := map[string]bool{conn.Username: true}
	statics, err := h.staticRoles.All(ctx)
	if err != nil {
		return nil, err
	}
	for _, r := range statics {
		held[r.Username] = held[r.Username] || r.Host == conn.Host
	}
	_, err = h.ledger.Matching(ctx, func(s ledger.Summary, _ bool) bool {
		held[s.Username] = held[s.Username] || s.Host() == conn.Host
		return false
	})
	return held, err
}

func (h *Holdings) checkUnmanaged(ctx context.Context, host endpoint.URL, username string) error {
	records, err := h.ledger.Named(ctx, username)
	if err != nil {
		return err
	}
	for _, r := range records {
		if r.Host() == host {
			return problem.Invalidf("username: this mount has leased that token or is about to delete it (tokens/%s)", r.ID)
		}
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
