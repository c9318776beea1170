package keepit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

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
		if !b.isActive() {
			return nil, logical.ErrReadOnly
		}
		return h(ctx, req)
	}
}

// lease puts a token that was just issued under a lease.
func (b *backend) lease(token *minted, askedTTL period.Period, data map[string]any) *logical.Response {
	resp := b.Secret(tokenSecretType).Response(data, store.LeaseData{Role: token.Role, TokenID: token.ID, TTL: askedTTL}.Encode())
	// To Vault, zero would mean the mount's maximum.
	resp.Secret.MaxTTL = max(time.Until(token.ExpiresAt)-leaseMargin, time.Second).Truncate(time.Second)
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
	r, err := b.roles.Find(ctx, data.Role)
	if err != nil {
		return nil, err
	}
	conn, err := b.conns.find(ctx)
	if err != nil {
		return nil, err
	}
	lease := *req.Secret
	err = b.ledger.extend(ctx, data.Role, data.TokenID, func(token *store.Record) (until time.Time, err error) {
		if err = checkRenewal(token, r, conn); err == nil {
			until, err = renew(r, &lease.LeaseOptions, token, data.TTL, b.System().DefaultLeaseTTL)
		}
		if err != nil {
			return until, problem.Invalidf("the lease cannot be renewed: %w; read new credentials", err)
		}
		return until, nil
	})
	if err != nil {
		return nil, err
	}
	return &logical.Response{Secret: &lease}, nil
}

// renew sets a lease's terms by the role's present limits, and returns the
// latest that Vault can then have it end.
func renew(r *store.Role, lease *logical.LeaseOptions, token *store.Record, askedTTL period.Period, mountDefault func() time.Duration) (time.Time, error) {
	now := time.Now()
	first := earliest(append(limitsOf(r, token.IssuedAt), limit{name: "the token's life", end: token.ExpiresAt}))
	end := first.end.Add(-leaseMargin)
	if end.Sub(now) < time.Second {
		return time.Time{}, fmt.Errorf("it has reached %s", first.name)
	}
	// Vault counts the maximum from the lease's issue time, also on renewal.
	lease.MaxTTL = end.Sub(cmp.Or(lease.IssueTime, token.IssuedAt)).Truncate(time.Second)
	lease.TTL = leaseTTL(r, askedTTL, end.Sub(now), mountDefault, now, new(problem.Warnings))
	// Vault gives the caller's increment in place of the TTL, up to the maximum.
	return now.Add(min(max(lease.TTL, lease.Increment), end.Sub(now))), nil
}

// checkRenewal checks that the role would still issue the token.
func checkRenewal(token *store.Record, r *store.Role, conn *connection) error {
	switch {
	case token == nil || token.State != store.Live:
		return errors.New("its token has been ended")
	case token.SingleUse:
		return errors.New("its token is for a single use")
	case r == nil:
		return fmt.Errorf("role %q is gone", token.Role)
	case !slices.Contains(r.ACLs(), token.ACL):
		return fmt.Errorf("role %q no longer grants %s", r.Name, token.ACL)
	case r.SingleUse:
		return fmt.Errorf("role %q now issues only single-use tokens", r.Name)
	case conn == nil || conn.Host != token.Host:
		return fmt.Errorf("the mount is no longer configured for %s", token.Host)
	case cmp.Or(r.AccountID, conn.AccountID, token.AccountID) != token.AccountID:
		return fmt.Errorf("role %q is now for another account", r.Name)
	}
	return conn.CheckAllowed(token.ACL)
}

func (b *backend) revokeLease(ctx context.Context, req *request) (*logical.Response, error) {
	data, err := store.DecodeLease(req.Secret.InternalData)
	if err != nil {
		return nil, err
	}
	return nil, b.revoke(ctx, data.Role, data.TokenID)
}
