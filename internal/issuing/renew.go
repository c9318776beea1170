package issuing

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// renewalPatience is how long a renewal waits for a list of subaccounts, which it can do without.
const renewalPatience = 2 * time.Second

// Renew renews a lease, if its role would still issue the token.
func (i *Issuer) Renew(ctx context.Context, lease *store.LeaseData, asked grant.Renewal) (terms grant.Terms, err error) {
	r, err := i.roles.Find(ctx, lease.Role)
	if err != nil {
		return terms, err
	}
	conn, err := i.conns.Find(ctx)
	if err != nil {
		return terms, err
	}
	var cfg *store.Config
	if conn != nil {
		cfg = &conn.Config
	}
	if r != nil && conn != nil && i.hasMovedAway(ctx, conn, r, lease.AccountID) {
		return terms, problem.Invalidf("the lease cannot be renewed: Keepit no longer lists %s as a subaccount", lease.AccountID)
	}
	err = i.ledger.Extend(ctx, lease.Role, lease.TokenID, func(token *store.Record) (until time.Time, err error) {
		if err = grant.CheckRenewal(token, r, cfg); err == nil {
			terms, err = grant.Renew(r, asked, token, i.view.DefaultLeaseTTL)
		}
		if err != nil {
			return until, problem.Invalidf("the lease cannot be renewed: %w; read new credentials", err)
		}
		return terms.Until, nil
	})
	return terms, err
}

// hasMovedAway reports whether a list shows that an account which only * grants is no subaccount.
func (i *Issuer) hasMovedAway(ctx context.Context, conn *connection.Conn, r *store.Role, account string) bool {
	if _, unproven, _ := grant.Account(r, account, &conn.Config); !unproven {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, renewalPatience)
	defer cancel()
	is, err := i.directory.Has(ctx, conn, account)
	return !is && err == nil
}
