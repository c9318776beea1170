// Package issuing hands tokens out under leases, and renews those. A request
// can only narrow its role, and no token goes out before its record is stored.
package issuing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/tokens/readback"
	"vault-plugin-secrets-keepit/internal/vault/metrics"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// Issuer hands tokens out under leases, and renews those.
type Issuer struct {
	conns     *connection.Source
	ledger    *ledger.Ledger
	roles     *store.Roles
	directory *subaccounts.Directory
	minter    *mint.Minter
	readBacks *readback.Checker
	view      *server.View
	events    *server.Events
	counters  *metrics.Mount

	outcomes outcomes
}

// Parts are what an Issuer works with.
type Parts struct {
	Conns     *connection.Source
	Ledger    *ledger.Ledger
	Roles     *store.Roles
	Directory *subaccounts.Directory
	Minter    *mint.Minter
	ReadBacks *readback.Checker
	View      *server.View
	Events    *server.Events
	Counters  *metrics.Mount
}

// New returns a mount's Issuer.
func New(p Parts) *Issuer {
	return &Issuer{
		conns:     p.Conns,
		ledger:    p.Ledger,
		roles:     p.Roles,
		directory: p.Directory,
		minter:    p.Minter,
		readBacks: p.ReadBacks,
		view:      p.View,
		events:    p.Events,
		counters:  p.Counters,
	}
}

// Caller is who asks for a token, and where.
type Caller struct {
	store.Requester
	MountPoint string
}

// request is one caller's request for a token of a role, with what the mount knew when it arrived.
type request struct {
	asked    grant.Request
	caller   Caller
	role     *store.Role
	conn     *connection.Conn
	warnings *problem.Warnings
	// grantedAt is the moment from which the token's life was worked out.
	grantedAt time.Time
}

// Issue makes a token for a role and records it as live.
func (i *Issuer) Issue(
	ctx context.Context, roleName string, asked grant.Request, caller Caller, w *problem.Warnings,
) (*mint.Minted, error) {
	// From here on, revoke-tokens catches the request even if it has no record yet.
	ctx = i.ledger.BeginIssue(ctx)
	role, err := i.roles.Find(ctx, roleName)
	if role == nil {
		err = cmp.Or(err, problem.Invalidf("there is no role %q; letter case matters", roleName))
		i.counters.Refused("", reasonFor(err)) // A caller must not be able to make up labels.
		return nil, err
	}
	token, err := i.issue(ctx, &request{asked: asked, caller: caller, role: role, warnings: w})
	if err != nil {
		i.counters.Refused(roleName, reasonFor(err))
		return nil, err
	}
	i.counters.Issued(roleName)
	return token, nil
}

func reasonFor(err error) metrics.Reason {
	_, full := errors.AsType[*ledger.FullError](err)
	switch status := problem.StatusOf(err); {
	case errors.Is(err, readback.ErrWider):
		return metrics.Wider
	case errors.Is(err, readback.ErrUnchecked) && !keepitapi.IsNotAsked(err):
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

func (i *Issuer) issue(ctx context.Context, req *request) (*mint.Minted, error) {
	conn, err := i.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	if err := conn.CheckOpen(); err != nil {
		return nil, err
	}
	req.conn = conn

	order, connectors, err := i.prepare(ctx, req)
	if err != nil {
		return nil, err
	}
	if len(connectors) > 0 {
		// The request has waited for its turn once, and has cost Keepit a call.
		ctx = pace.AtLeast(ctx, pace.Finishing)
	}
	// The order allows for a create that ends within the request timeout. A token that exists
	// by then has cost Keepit a call, so its check and its grants get the rest of the request's time.
	creating, cancel := context.WithDeadline(ctx, req.grantedAt.Add(conn.Timeout()))
	defer cancel()
	token, err := i.minter.Mint(creating, conn, conn.Client, order)
	if err != nil {
		if isLastingRefusal(err, req.asked) {
			i.outcomes.note(req, order.Account, err)
		}
		return nil, err
	}

	handedOut, err := i.finish(ctx, req, token, connectors)
	if err == nil || errors.Is(err, readback.ErrWider) {
		i.outcomes.note(req, order.Account, err)
	}
	if err != nil {
		i.minter.DeleteUnusedToken(token)
		return nil, err
	}
	i.ledger.EndHold(token.ID)
	handedOut()
	i.events.AnnounceIssue(ctx, &token.Record)
	return token, nil
}

// finish readies a new token for its lease. The caller calls handedOut if the token then goes out.
func (i *Issuer) finish(
	ctx context.Context, req *request, token *mint.Minted, connectors []keepitapi.Connector,
) (handedOut func(), err error) {
	if err := checkLifeLeft(req.conn, token); err != nil {
		return nil, err
	}
	// Only a token that has been read back gets its role's connectors.
	handedOut, err = i.readBacks.Check(ctx, req.conn, &token.Record, req.role.CredentialMode, req.warnings)
	if err != nil {
		return nil, err
	}
	if err := mint.GrantConnectors(ctx, req.conn, token, connectors); err != nil {
		return nil, fmt.Errorf("%w; the token is deleted and not handed out; "+
			"selftest shows whether this account grants connectors to API tokens", err)
	}
	return handedOut, i.recordAsLive(ctx, req, token)
}

// recordAsLive gives a token its lease's terms, and makes the second write of its record.
func (i *Issuer) recordAsLive(ctx context.Context, req *request, token *mint.Minted) error {
	if err := checkLifeLeft(req.conn, token); err != nil {
		return err
	}

	now := time.Now()
	left := token.ExpiresAt.Sub(now) - grant.LeaseMargin
	token.TTL = grant.LeaseTTL(req.role, req.asked.TTL, left, i.view.DefaultLeaseTTL, now, req.warnings)
	token.State = store.Live
	token.LeasedUntil = now.Add(token.TTL)
	token.Connectors = req.role.Connectors
	if err := i.ledger.Save(ctx, &token.Record); err != nil {
		return err
	}
	// Vault makes no lease for a request that it has given up on.
	if errors.Is(ctx.Err(), context.Canceled) {
		return errors.New("the request was cancelled")
	}
	return nil
}

// checkLifeLeft fails if a token ends too soon for a lease to be of use.
func checkLifeLeft(conn *connection.Conn, token *mint.Minted) error {
	if time.Until(token.ExpiresAt) >= grant.LeaseMargin+2*time.Second {
		return nil
	}
	skew := conn.Client.Skew()
	if token.ByDate && skew.Least > 0 {
		return problem.Upstreamf("%s, and by it the token's life is over or nearly so; give a later expires", skew)
	}
	return problem.Upstreamf(
		"Keepit took so long that the token's life is nearly over; try again, or give the role a longer one")
}
