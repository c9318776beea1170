package keepit

import (
	"cmp"
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// issue makes a token for a role and records it as live.
func (b *backend) issue(ctx context.Context, r *store.Role, asked grant.Wish, req *request) (*minted, error) {
	conn, err := b.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()

	o, err := b.orderFor(ctx, conn, r, asked, req)
	if err != nil {
		return nil, err
	}
	token, err := b.mint(ctx, conn, conn.Client, o)
	if err != nil {
		return nil, err
	}
	if err := b.keep(ctx, conn, r, token, asked.Ttl, &req.Warnings); err != nil {
		b.discard(ctx, token)
		return nil, err
	}
	b.ledger.Release(token.ID)
	go b.events.AnnounceToken(ctx, "token-issue", &token.Record) // The client need not wait for it.
	return token, nil
}

func (b *backend) orderFor(ctx context.Context, conn *connection.Conn, r *store.Role, asked grant.Wish, req *request) (order, error) {
	mountMax := b.System().MaxLeaseTTL()
	if mountMax <= 0 {
		// The SDK reports a failed call to the server as zero.
		return order{}, errors.New("the server did not say what the mount's maximum lease is; try again")
	}
	g, err := grant.Narrow(r, asked, grant.Setting{Now: time.Now(), MountMax: mountMax, MountPoint: req.MountPoint, Timeout: conn.Timeout()}, &req.Warnings)
	if err != nil {
		return order{}, err
	}
	if err := conn.CheckAllowed(g.ACL); err != nil {
		return order{}, problem.Invalidf("acl: %w", err)
	}

	o := order{
		Grant: g, id: marker.NewTokenID(), role: r.Name, maxTokens: r.MaxTokens,
		account: cmp.Or(r.AccountID, conn.AccountID), descr: asked.Descr, requester: req.requester(),
	}
	data := nametemplate.Data{RoleName: r.Name, DisplayName: req.DisplayName, EntityID: req.EntityID, TokenID: o.id, ACL: g.ACL}
	if o.descr == "" {
		if o.descr, err = grant.Describe(r, data); err != nil {
			return order{}, problem.Invalidf("the role's descr: %w", err)
		}
	}
	if r.CredentialMode == store.ModeAssigned {
		if o.assigned.Username, err = grant.NameToken(r, data); err != nil {
			return order{}, problem.Invalidf("the role's username_template: %w", err)
		}
		o.assigned.Password, err = b.passwords.New(ctx, cmp.Or(r.PasswordPolicy, conn.PasswordPolicy))
	}
	return o, err
}

// keep makes the last checks on a token, and then the second write of its record.
func (b *backend) keep(ctx context.Context, conn *connection.Conn, r *store.Role, token *minted, askedTTL period.Period, w *problem.Warnings) error {
	if err := b.readBacks.readBack(ctx, conn, &token.Record, w); err != nil {
		return err
	}
	if time.Until(token.ExpiresAt) < grant.LeaseMargin+2*time.Second {
		return problem.Upstreamf("Keepit took so long that the token's life is nearly over; try again, or give the role a longer one")
	}
	now := time.Now()
	token.ttl = grant.LeaseTTL(r, askedTTL, token.ExpiresAt.Sub(now)-grant.LeaseMargin, b.System().DefaultLeaseTTL, now, w)
	token.State, token.LeasedUntil = store.Live, now.Add(token.ttl)
	if err := b.ledger.Save(ctx, &token.Record); err != nil {
		return err
	}
	// Vault makes no lease for a request that it has given up on.
	if errors.Is(ctx.Err(), context.Canceled) {
		return errors.New("the request was cancelled")
	}
	return nil
}
