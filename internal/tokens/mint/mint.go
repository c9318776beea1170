// Package mint is the only place where tokens are made, for leases and for the
// engine's own use. Before Keepit is asked, storage holds enough to find the token.
package mint

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
)

// Minter makes tokens.
type Minter struct {
	conns    *connection.Source
	ledger   *ledger.Ledger
	issuerID *store.IssuerID
	revoker  *revocation.Revoker
	logger   hclog.Logger
}

// New returns a mount's Minter.
func New(
	conns *connection.Source,
	records *ledger.Ledger,
	issuerID *store.IssuerID,
	revoker *revocation.Revoker,
	logger hclog.Logger,
) *Minter {
	return &Minter{conns: conns, ledger: records, issuerID: issuerID, revoker: revoker, logger: logger}
}

// Order is a token to be made.
type Order struct {
	grant.Grant
	ID, Role  string
	MaxTokens int
	Account   string
	Descr     string
	Assigned  keepitapi.Credentials // empty for Keepit to make them
	Requester store.Requester
}

// Minted is a token that exists at Keepit. Its record is held, and is still
// pending in storage: the caller must record it as live, or call DeleteUnusedToken.
type Minted struct {
	store.Record
	Password string
	TTL      time.Duration // of its lease, once it is kept
}

// Credentials are the token's.
func (m *Minted) Credentials() keepitapi.Credentials {
	return keepitapi.Credentials{Username: m.Username, Password: m.Password}
}

// Mint makes a token. The record goes to storage first, so that the sweep finds
// the token wherever the rest fails.
func (n *Minter) Mint(
	ctx context.Context, conn *connection.Conn, creator keepitapi.Client, o Order,
) (*Minted, error) {
	issuerID, err := n.issuerID.Get(ctx)
	if err != nil {
		return nil, err
	}
	if err := creator.CheckRoom(ctx); err != nil {
		return nil, err
	}

	now := time.Now()
	r := store.Record{
		ID:        o.ID,
		Role:      o.Role,
		State:     store.Pending,
		Host:      conn.Host,
		AccountID: o.Account,
		ACL:       o.ACL,
		SingleUse: o.SingleUse,
		Requester: o.Requester,
		ByDate:    !o.Life.Date.IsZero(),
		IssuedAt:  now,
		ExpiresAt: o.Life.End(now),
		EndedBy:   o.Life.End(now.Add(conn.Timeout() + evidence.LateWindow)),
	}
	allowForSkew(conn.Client.Skew(), &r)
	if err := n.hold(ctx, conn, &r, o.MaxTokens); err != nil {
		return nil, err
	}
	if err := n.ledger.Save(ctx, &r); err != nil {
		n.DeleteHeldRecord(ctx, &r)
		return nil, err
	}

	body := o.body(marker.Marker{Issuer: issuerID, TokenID: o.ID})
	made, sentAt, err := create(ctx, conn, creator, o.Account, body)
	if keepitapi.MayHaveActed(err) {
		n.ledger.EndHold(r.ID)
		return nil, fmt.Errorf(
			"%w; if Keepit made the token all the same, it is deleted within minutes", withAdvice(err))
	}
	if err != nil {
		n.DeleteHeldRecord(ctx, &r)
		return nil, withAdvice(err)
	}

	r.Username = made.Username
	r.IssuedAt = time.Now()
	r.ExpiresAt = o.Life.End(sentAt)
	r.EndedBy = o.Life.End(r.IssuedAt)
	allowForSkew(conn.Client.Skew(), &r)
	return &Minted{Record: r, Password: made.Password}, nil
}

// create asks Keepit for the token, within the request timeout that its pending record allows for.
// Vault knows assigned credentials, so for those a listing can settle a reply that is unconfirmed.
func create(
	ctx context.Context, conn *connection.Conn, creator keepitapi.Client, account string, body keepitapi.NewToken,
) (made keepitapi.Credentials, sentAt time.Time, err error) {
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	started := time.Now()
	made, sentAt, err = creator.CreateToken(ctx, account, body)
	if !keepitapi.IsUnconfirmed(err) || body.Name == "" {
		return made, sentAt, err
	}

	ctx = pace.AtLeast(ctx, pace.Finishing)
	listing, listErr := conn.AwaitListed(ctx, account, body.Name, connection.LongestLag, conn.Timeout())
	// The name alone could be that of someone else's token.
	if listErr != nil || marker.In(listing.Tokens[body.Name].DescrStart) != marker.In(body.Descr) {
		return made, sentAt, err
	}
	return keepitapi.Credentials{Username: body.Name, Password: body.Password}, started, nil
}

// hold claims a place for a record. At max_tokens, it first frees what it can
// of the places that an outage has left uncertain.
func (n *Minter) hold(ctx context.Context, conn *connection.Conn, r *store.Record, limit int) error {
	claim := func() error {
		return n.conns.Steady(ctx, conn, func() error { return n.ledger.Hold(ctx, r, limit) })
	}
	err := claim()
	if full, ok := errors.AsType[*ledger.FullError](err); ok && len(full.Uncertain) > 0 {
		n.revoker.FreePlaces(ctx, full.Uncertain)
		return claim()
	}
	return err
}

// allowForSkew moves the end of a token that a date limits, if Keepit's clock differs from ours.
// Its lease ends when the first clock reaches that date, and its record stays until the second has.
func allowForSkew(skew keepitapi.Skew, r *store.Record) {
	if !r.ByDate || skew == (keepitapi.Skew{}) {
		return
	}
	r.SentExpires = r.ExpiresAt
	if skew.Most > 0 {
		r.ExpiresAt = skew.Earliest(r.SentExpires)
	} else {
		r.EndedBy = skew.Latest(r.SentExpires)
	}
}

func (o Order) body(m marker.Marker) keepitapi.NewToken {
	token := keepitapi.NewToken{
		Descr:     m.String(),
		ACL:       o.ACL,
		SingleUse: o.SingleUse,
		Expires:   instant.Format(o.Life.Date),
		Name:      o.Assigned.Username,
		Password:  o.Assigned.Password,
	}
	if o.Descr != "" {
		token.Descr += " " + o.Descr
	}
	if o.Life.Span > 0 {
		token.Lifetime = period.HoursMinutesSeconds(o.Life.Span)
	}
	return token
}

// DeleteHeldRecord drops the held record of a token that was never made, or was seen to
// be gone. If storage fails, the sweep drops it later.
func (n *Minter) DeleteHeldRecord(ctx context.Context, r *store.Record) {
	if n.ledger.DeleteRecordOfGoneToken(ctx, r) != nil {
		n.ledger.EndHold(r.ID)
	}
}

// DeleteUnusedToken deletes a token that is not handed out, or leaves it to the sweep.
// It has a little time of its own, as the request may have run out.
func (n *Minter) DeleteUnusedToken(m *Minted) {
	defer n.ledger.EndHold(m.ID)
	limit := connection.SideQuestion
	if conn, _ := n.conns.Find(n.conns.Lifetime()); conn != nil {
		limit = conn.Patience(limit) + conn.Client.Limiter().Backlog(pace.Finishing)
	}
	ctx, cancel := n.conns.Detach(limit)
	defer cancel()
	if err := n.revoker.DeleteTokenOrLeaveToSweep(pace.WithPriority(ctx, pace.Finishing), &m.Record); err != nil {
		n.logger.Debug("a token that was not handed out is left to the sweep", "token_id", m.ID, "error", err)
	}
}

func withAdvice(err error) error {
	switch {
	case keepitapi.IsRejection(err):
		return err
	case keepitapi.Says(err, "primary credentials"):
		return fmt.Errorf("%w; this account lets only a login create tokens, "+
			"so write a login's name and password to config", err)
	case keepitapi.HasStatus(err, http.StatusConflict):
		return fmt.Errorf("%w; the name is taken, so make the role's username_template more random", err)
	case keepitapi.IsRefusal(err) && keepitapi.HasStatus(err, http.StatusUnauthorized):
		return fmt.Errorf("%w; Keepit accepts the root, but not for this call, "+
			"and may let only a login create tokens", err)
	case keepitapi.HasStatus(err, http.StatusForbidden):
		return fmt.Errorf("%w; check that the mount's root may create tokens with this acl in this account", err)
	}
	return err
}
