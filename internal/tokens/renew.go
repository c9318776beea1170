package tokens

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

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
