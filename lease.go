package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/period"
)

const tokenSecretType = "keepit_token"

func (b *backend) tokenSecret() *framework.Secret {
	return &framework.Secret{
		Type:   tokenSecretType,
		Renew:  b.onActiveNode(b.renewLease).callback,
		Revoke: b.onActiveNode(b.revokeLease).callback,
	}
}

// onActiveNode has any other node forward the request, before it acts on a
// ledger that may be out of date. A route says the same with activeNode.
func (b *backend) onActiveNode(h handler) handler {
	return func(ctx context.Context, req *request) (*logical.Response, error) {
		if !b.view.IsActive() {
			return nil, logical.ErrReadOnly
		}
		return h(ctx, req)
	}
}

// lease puts a token that was just issued under a lease.
func (b *backend) lease(token *minted, askedTTL period.Period, data map[string]any) *logical.Response {
	resp := b.Secret(tokenSecretType).Response(data, store.LeaseData{Role: token.Role, TokenID: token.ID, TTL: askedTTL}.Encode())
	// To Vault, zero would mean the mount's maximum.
	resp.Secret.MaxTTL = max(time.Until(token.ExpiresAt)-grant.LeaseMargin, time.Second).Truncate(time.Second)
	resp.Secret.TTL = min(token.ttl, resp.Secret.MaxTTL)
	resp.Secret.Renewable = !token.SingleUse
	return resp
}

// renewLease calls nothing at Keepit: the token was given its whole life at once.
func (b *backend) renewLease(ctx context.Context, req *request) (*logical.Response, error) {
	data, err := store.DecodeLease(req.Secret.InternalData)
	if err != nil {
		return nil, err
	}
	lease := *req.Secret
	terms, err := b.extend(ctx, data, grant.Renewal{IssueTime: lease.IssueTime, Increment: lease.Increment, AskedTTL: data.TTL})
	if err != nil {
		return nil, err
	}
	lease.TTL, lease.MaxTTL = terms.TTL, terms.MaxTTL
	return &logical.Response{Secret: &lease}, nil
}

// extend renews a lease, if its role would still issue the token.
func (b *backend) extend(ctx context.Context, lease *store.LeaseData, asked grant.Renewal) (terms grant.Terms, err error) {
	r, err := b.roles.Find(ctx, lease.Role)
	if err != nil {
		return terms, err
	}
	conn, err := b.conns.Find(ctx)
	if err != nil {
		return terms, err
	}
	var cfg *store.Config
	if conn != nil {
		cfg = &conn.Config
	}
	err = b.ledger.Extend(ctx, lease.Role, lease.TokenID, func(token *store.Record) (until time.Time, err error) {
		if err = grant.CheckRenewal(token, r, cfg); err == nil {
			terms, err = grant.Renew(r, asked, token, b.System().DefaultLeaseTTL)
		}
		if err != nil {
			return until, problem.Invalidf("the lease cannot be renewed: %w; read new credentials", err)
		}
		return terms.Until, nil
	})
	return terms, err
}

func (b *backend) revokeLease(ctx context.Context, req *request) (*logical.Response, error) {
	data, err := store.DecodeLease(req.Secret.InternalData)
	if err != nil {
		return nil, err
	}
	return nil, b.revoke(ctx, data.Role, data.TokenID)
}
