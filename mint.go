package keepit

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// lateWindow is how long after it was sent a request may still take effect.
const lateWindow = 10 * time.Minute

// order is a token to be made.
type order struct {
	grant.Grant
	id, role  string
	maxTokens int
	account   string
	descr     string
	assigned  keepitapi.Credentials // empty for Keepit to make them
	requester store.Requester
}

// minted is a token that exists at Keepit. Its record is held, and is still
// pending in storage: the caller must keep or discard it.
type minted struct {
	store.Record
	password string
	ttl      time.Duration // of its lease, once it is kept
}

func (m *minted) credentials() keepitapi.Credentials {
	return keepitapi.Credentials{Username: m.Username, Password: m.password}
}

// mint is the only place where tokens are made. The record goes to storage
// first, so that the sweep finds the token wherever the rest fails.
func (b *backend) mint(ctx context.Context, conn *connection.Conn, creator keepitapi.Client, o order) (*minted, error) {
	issuerID, err := b.issuer.ID(ctx)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	r := store.Record{
		ID: o.id, Role: o.role, State: store.Pending, Host: conn.Host, AccountID: o.account,
		ACL: o.ACL, SingleUse: o.SingleUse, Requester: o.requester, ByDate: !o.Life.Date.IsZero(),
		IssuedAt: now, ExpiresAt: o.Life.End(now), EndedBy: o.Life.End(now.Add(conn.Timeout() + lateWindow)),
	}
	if err := b.conns.Steady(ctx, conn, func() error { return b.ledger.Hold(ctx, &r, o.maxTokens) }); err != nil {
		return nil, err
	}
	if err := b.ledger.Save(ctx, &r); err != nil {
		b.withdraw(ctx, &r)
		return nil, err
	}

	made, sentAt, err := creator.CreateToken(ctx, o.account, o.body(marker.Marker{Issuer: issuerID, TokenID: o.id}))
	if keepitapi.MayHaveActed(err) {
		b.ledger.Release(r.ID)
		return nil, fmt.Errorf("%w; if Keepit made the token all the same, it is deleted within minutes", err)
	}
	if err != nil {
		b.withdraw(ctx, &r)
		return nil, withAdvice(err)
	}
	r.Username, r.IssuedAt = made.Username, time.Now()
	r.ExpiresAt, r.EndedBy = o.Life.End(sentAt), o.Life.End(r.IssuedAt)
	return &minted{Record: r, password: made.Password}, nil
}

func (o order) body(m marker.Marker) keepitapi.NewToken {
	token := keepitapi.NewToken{
		Descr: m.String(), ACL: o.ACL, SingleUse: o.SingleUse, Expires: instant.Format(o.Life.Date),
		Name: o.assigned.Username, Password: o.assigned.Password,
	}
	if o.descr != "" {
		token.Descr += " " + o.descr
	}
	if o.Life.Span > 0 {
		token.Lifetime = period.HoursMinutesSeconds(o.Life.Span)
	}
	return token
}

// withdraw drops the held record of a token that was never made. If storage
// fails, the sweep drops it later.
func (b *backend) withdraw(ctx context.Context, r *store.Record) {
	if b.ledger.Drop(ctx, r.Role, r.ID) != nil {
		b.ledger.Release(r.ID)
	}
}

// discard deletes a token that is not handed out, or leaves it to the sweep.
// It has a little time of its own, as the request may have run out.
func (b *backend) discard(ctx context.Context, m *minted) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), connection.SideQuestion)
	defer cancel()
	defer b.ledger.Release(m.ID)
	if err := b.endToken(ctx, &m.Record); err != nil {
		b.Logger().Debug("a token that was not handed out is left to the sweep", "token_id", m.ID, "error", err)
	}
}

func withAdvice(err error) error {
	switch {
	case keepitapi.IsRejection(err):
		return err
	case keepitapi.Says(err, "primary credentials"):
		return fmt.Errorf("%w; this account lets only a login create tokens, so write a login's name and password to config", err)
	case keepitapi.HasStatus(err, http.StatusConflict):
		return fmt.Errorf("%w; the name is taken, so make the role's username_template more random", err)
	case keepitapi.HasStatus(err, http.StatusForbidden):
		return fmt.Errorf("%w; check that the mount's root may create tokens with this acl in this account", err)
	}
	return err
}
