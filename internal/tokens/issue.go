// Package tokens is a token's life: issue, read-back, renewal, revocation, the
// sweep and tidy. No token goes out wider than its role, and none is lost track of.
package tokens

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/metrics"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// Issuer hands tokens out under leases, and renews those.
type Issuer struct {
	conns     *connection.Source
	ledger    *ledger.Ledger
	roles     *store.Roles
	minter    *Minter
	view      *server.View
	passwords server.Passwords
	events    *server.Events
	counters  *metrics.Mount
	passes    passes
	unchecked atomic.Int64
}

// Unchecked counts the tokens that have gone out since the plugin started
// although no listing showed them to be as their role asks.
func (i *Issuer) Unchecked() int { return int(i.unchecked.Load()) }

// NewIssuer returns a mount's Issuer.
func NewIssuer(conns *connection.Source, records *ledger.Ledger, roles *store.Roles, minter *Minter, view *server.View, events *server.Events, counters *metrics.Mount) *Issuer {
	return &Issuer{conns: conns, ledger: records, roles: roles, minter: minter, view: view, passwords: server.NewPasswords(view), events: events, counters: counters}
}

// Caller is who asks for a token, and where.
type Caller struct {
	store.Requester
	MountPoint string
}

// Issue makes a token for a role and records it as live.
func (i *Issuer) Issue(ctx context.Context, role string, asked grant.Wish, who Caller, w *problem.Warnings) (*Minted, error) {
	r, err := i.roles.Find(ctx, role)
	if r == nil {
		err = cmp.Or(err, problem.Invalidf("there is no role %q; letter case matters", role))
		i.counters.Refused("", reasonFor(err)) // A caller must not be able to make up labels.
		return nil, err
	}
	token, err := i.issue(ctx, r, asked, who, w)
	if err != nil {
		i.counters.Refused(role, reasonFor(err))
		return nil, err
	}
	i.counters.Issued(role)
	return token, nil
}

func reasonFor(err error) metrics.Reason {
	_, full := errors.AsType[*ledger.FullError](err)
	switch status := problem.StatusOf(err); {
	case errors.Is(err, errWider):
		return metrics.Wider
	case errors.Is(err, errUnchecked):
		return metrics.Unchecked
	case full:
		return metrics.MaxTokens
	case status == http.StatusBadRequest:
		return metrics.Invalid
	case status == http.StatusTooManyRequests:
		return metrics.RateLimited
	case status == http.StatusBadGateway:
		return metrics.Keepit
	}
	return metrics.Server
}

func (i *Issuer) issue(ctx context.Context, r *store.Role, asked grant.Wish, who Caller, w *problem.Warnings) (*Minted, error) {
	conn, err := i.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	if err := conn.CheckOpen(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()

	o, err := i.orderFor(ctx, conn, r, asked, who, w)
	if err != nil {
		return nil, err
	}
	connectors, err := connectorsFor(ctx, conn, r, o.Account, w)
	if err != nil {
		return nil, err
	}
	token, err := i.minter.Mint(ctx, conn, conn.Client, o)
	if err != nil {
		return nil, err
	}
	found, err := i.complete(ctx, conn, token, connectors, w)
	if err == nil {
		err = i.keep(ctx, conn, r, token, asked.TTL, w)
	}
	if err != nil {
		i.minter.Discard(token)
		return nil, err
	}
	if found.Wider != "" || found.Unknown != "" {
		i.unchecked.Add(1)
	}
	i.ledger.Release(token.ID)
	i.passes.used(kindOf(conn, &token.Record), &token.Record)
	i.events.AnnounceIssue(ctx, &token.Record)
	return token, nil
}

func (i *Issuer) orderFor(ctx context.Context, conn *connection.Conn, r *store.Role, asked grant.Wish, who Caller, w *problem.Warnings) (Order, error) {
	mountMax := i.view.MaxLeaseTTL()
	if mountMax <= 0 {
		// The SDK reports a failed call to the server as zero.
		return Order{}, errors.New("the server did not say what the mount's maximum lease is; try again")
	}
	g, err := grant.Narrow(r, asked, grant.Setting{Now: time.Now(), MountMax: mountMax, MountPoint: who.MountPoint, Timeout: conn.Timeout()}, w)
	if err != nil {
		return Order{}, err
	}
	if err := conn.CheckAllowed(g.ACL); err != nil {
		return Order{}, problem.Invalidf("acl: %w", err)
	}

	account, err := accountFor(ctx, conn, r, asked.Account)
	if err != nil {
		return Order{}, err
	}

	o := Order{
		Grant: g, ID: marker.NewTokenID(), Role: r.Name, maxTokens: r.MaxTokens,
		Account: account, Descr: asked.Descr, requester: who.Requester,
	}
	data := nametemplate.Data{RoleName: r.Name, DisplayName: who.DisplayName, EntityID: who.EntityID, TokenID: o.ID, ACL: g.ACL}
	if r.Descr.NamesEntity() || r.UsernameTemplate.NamesEntity() {
		if data.EntityName, err = i.view.EntityName(who.EntityID); err != nil {
			return Order{}, err
		}
	}
	if o.Descr == "" {
		if o.Descr, err = grant.Describe(r, data); err != nil {
			return Order{}, problem.Invalidf("the role's descr: %w", err)
		}
		o.Descr = grant.Cut(o.Descr)
	}
	if r.CredentialMode == store.ModeAssigned {
		if o.Assigned.Username, err = grant.NameToken(r, data); err != nil {
			return Order{}, problem.Invalidf("the role's username_template: %w", err)
		}
		o.Assigned.Password, err = i.passwords.New(ctx, cmp.Or(r.PasswordPolicy, conn.PasswordPolicy))
	}
	return o, err
}

// accountFor takes no id on trust for a role's *. Keepit might read another
// spelling as the same account, where a policy does not.
func accountFor(ctx context.Context, conn *connection.Conn, r *store.Role, inPath string) (string, error) {
	account, unproven, err := grant.Account(r, inPath, &conn.Config)
	if !unproven {
		return account, err
	}
	switch is, err := conn.IsSubaccount(ctx, account); {
	case keepitapi.IsRefusal(err):
		return "", fmt.Errorf("%w; without that list, * allows no account, so name the ids in allowed_account_ids", err)
	case err != nil:
		return "", err
	case !is:
		return "", problem.Invalidf("Keepit lists no subaccount %s; an id matches exactly, and a new account below a subaccount is known within a minute", account)
	}
	return account, nil
}

// complete reads a token back, and only then opens its role's connectors to it.
func (i *Issuer) complete(ctx context.Context, conn *connection.Conn, token *Minted, connectors []keepitapi.Connector, w *problem.Warnings) (Finding, error) {
	found, err := i.readBack(ctx, conn, &token.Record, w)
	if err != nil || len(connectors) == 0 {
		return found, err
	}
	if err := GrantConnectors(ctx, conn, token, connectors); err != nil {
		return found, fmt.Errorf("%w; the token is deleted and not handed out; selftest shows whether this account grants connectors to API tokens", err)
	}
	return found, nil
}

// keep gives a token its lease's terms, and makes the second write of its record.
func (i *Issuer) keep(ctx context.Context, conn *connection.Conn, r *store.Role, token *Minted, askedTTL period.Period, w *problem.Warnings) error {
	if time.Until(token.ExpiresAt) < grant.LeaseMargin+2*time.Second {
		if skew := conn.Client.Skew(); token.ByDate && skew.Least > 0 {
			return problem.Upstreamf("%s, and by it the token's life is over or nearly so; give a later expires", skew)
		}
		return problem.Upstreamf("Keepit took so long that the token's life is nearly over; try again, or give the role a longer one")
	}
	now := time.Now()
	token.TTL = grant.LeaseTTL(r, askedTTL, token.ExpiresAt.Sub(now)-grant.LeaseMargin, i.view.DefaultLeaseTTL, now, w)
	token.State, token.LeasedUntil, token.Connectors = store.Live, now.Add(token.TTL), r.Connectors
	if err := i.ledger.Save(ctx, &token.Record); err != nil {
		return err
	}
	// Vault makes no lease for a request that it has given up on.
	if errors.Is(ctx.Err(), context.Canceled) {
		return errors.New("the request was cancelled")
	}
	return nil
}
