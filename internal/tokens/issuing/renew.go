package issuing

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
)

// renewalPatience is how long a renewal waits for a list of subaccounts, which it can do without.
const renewalPatience = 2 * time.Second

// Renew renews a lease, if its role would still issue the token.
func (i *Issuer) Renew(ctx context.Context, lease *store.LeaseData, asked grant.Renewal) (grant.Terms, error) {
	role, err := i.roles.Find(ctx, lease.Role)
	if err != nil {
		return grant.Terms{}, err
	}
	conn, err := i.conns.Find(ctx)
	if err != nil {
		return grant.Terms{}, err
	}
	var cfg *store.Config
	if conn != nil {
		cfg = &conn.Config
	}
	if role != nil && conn != nil && i.hasMovedAway(ctx, conn, role, lease.AccountID) {
		return grant.Terms{}, problem.Invalidf(
			"the lease cannot be renewed: Keepit no longer lists %s as a subaccount", lease.AccountID)
	}

	var terms grant.Terms
	err = i.ledger.Extend(ctx, lease.Role, lease.TokenID, func(token *store.Record) (time.Time, error) {
		err := grant.CheckRenewal(token, role, cfg)
		if err == nil {
			terms, err = grant.Renew(role, asked, token, i.view.DefaultLeaseTTL)
		}
		if err != nil {
			return time.Time{}, problem.Invalidf("the lease cannot be renewed: %w; read new credentials", err)
		}
		return terms.Until, nil
	})
	return terms, err
}

// hasMovedAway reports whether a list shows that an account which only * grants is no subaccount.
func (i *Issuer) hasMovedAway(ctx context.Context, conn *connection.Conn, role *store.Role, account string) bool {
	_, onlyByStar, _ := grant.Account(role, account, &conn.Config)
	if !onlyByStar {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, renewalPatience)
	defer cancel()
	return i.directory.HasLeft(ctx, conn, account)
}
