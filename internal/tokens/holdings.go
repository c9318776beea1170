package tokens

import (
	"context"

	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/endpoint"
)

// Holdings knows which tokens at Keepit are the mount's.
type Holdings struct {
	ledger      *ledger.Ledger
	staticRoles store.StaticRoles
}

// NewHoldings returns a mount's Holdings.
func NewHoldings(records *ledger.Ledger, statics store.StaticRoles) *Holdings {
	return &Holdings{records, statics}
}

// Count returns how many leased tokens may still work, and the static roles' names.
func (h *Holdings) Count(ctx context.Context) (leased int, statics []string, err error) {
	tally, err := h.ledger.Tally(ctx)
	if err == nil {
		statics, err = h.staticRoles.Names(ctx)
	}
	return tally.MayWork, statics, err
}

// CheckUnmanaged refuses a token that the mount has leased, or whose password a
// static role changes.
func (h *Holdings) CheckUnmanaged(ctx context.Context, host endpoint.URL, username string) error {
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
