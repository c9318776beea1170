package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

const tokenSecretType = "keepit_token"

func (b *backend) tokenSecret() *framework.Secret {
	return &framework.Secret{
		Type:   tokenSecretType,
		Renew:  b.onActiveNode(b.renewLease).Callback,
		Revoke: b.onActiveNode(b.revokeLease).Callback,
	}
}

// onActiveNode has any other node forward the request, before it acts on a
// ledger that may be out of date. A route says the same with route.ActiveNode.
func (b *backend) onActiveNode(h route.Handler) route.Handler {
	return func(ctx context.Context, req *route.Request) (*logical.Response, error) {
		if !b.view.IsActive() {
			return nil, logical.ErrReadOnly
		}
		return h(ctx, req)
	}
}

// lease puts a token that was just issued under a lease.
func (b *backend) lease(token *mint.Minted, askedTTL period.Period, data map[string]any) *logical.Response {
	resp := b.Secret(tokenSecretType).Response(data, store.NewLeaseData(&token.Record, askedTTL).Encode())
	// To Vault, zero would mean the mount's maximum.
	resp.Secret.MaxTTL = max(time.Until(token.ExpiresAt)-grant.LeaseMargin, time.Second).Truncate(time.Second)
	resp.Secret.TTL = min(token.TTL, resp.Secret.MaxTTL)
	resp.Secret.Renewable = !token.SingleUse
	return resp
}

// renewLease changes nothing at Keepit: the token was given its whole life at once.
func (b *backend) renewLease(ctx context.Context, req *route.Request) (*logical.Response, error) {
	data, err := store.DecodeLease(req.Secret.InternalData, req.Data)
	if err != nil {
		return nil, err
	}
	lease := *req.Secret
	terms, err := b.issuer.Renew(ctx, data, grant.Renewal{
		IssueTime: lease.IssueTime,
		Increment: lease.Increment,
		AskedTTL:  data.TTL,
	})
	if err != nil {
		return nil, err
	}
	lease.TTL = terms.TTL
	lease.MaxTTL = terms.MaxTTL
	return &logical.Response{Secret: &lease}, nil
}

func (b *backend) revokeLease(ctx context.Context, req *route.Request) (*logical.Response, error) {
	data, err := store.DecodeLease(req.Secret.InternalData, req.Data)
	if err != nil {
		return nil, err
	}
	return nil, b.revoker.RevokeLease(ctx, data)
}
