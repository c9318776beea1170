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

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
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

// Issue makes a token for a role and records it as live.
func (i *Issuer) Issue(ctx context.Context, role string, asked grant.Request, who Caller, w *problem.Warnings) (*mint.Minted, error) {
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
	case errors.Is(err, readback.ErrWider):
		return metrics.Wider
	case errors.Is(err, readback.ErrUnchecked):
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

func (i *Issuer) issue(ctx context.Context, r *store.Role, asked grant.Request, who Caller, w *problem.Warnings) (*mint.Minted, error) {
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
	// Only a token that has been read back gets its role's connectors.
	handedOut, err := i.readBacks.Check(ctx, conn, &token.Record, r.CredentialMode, w)
	if err == nil {
		if err = mint.GrantConnectors(ctx, conn, token, connectors); err != nil {
			err = fmt.Errorf("%w; the token is deleted and not handed out; selftest shows whether this account grants connectors to API tokens", err)
		}
	}
	if err == nil {
		err = i.keep(ctx, conn, r, token, asked.TTL, w)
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

// keep gives a token its lease's terms, and makes the second write of its record.
func (i *Issuer) keep(ctx context.Context, conn *connection.Conn, r *store.Role, token *mint.Minted, askedTTL period.Period, w *problem.Warnings) error {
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

// renewalPatience is how long a renewal waits for a list of subaccounts, which it can do without.
const renewalPatience = 2 * time.Second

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
	if r != nil && conn != nil && i.hasMovedAway(ctx, conn, r, lease.AccountID) {
		return terms, problem.Invalidf("the lease cannot be renewed: Keepit no longer lists %s as a subaccount", lease.AccountID)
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

// hasMovedAway reports whether a list shows that an account which only * grants is no subaccount.
func (i *Issuer) hasMovedAway(ctx context.Context, conn *connection.Conn, r *store.Role, account string) bool {
	if _, unproven, _ := grant.Account(r, account, &conn.Config); !unproven {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, renewalPatience)
	defer cancel()
	is, err := i.directory.Has(ctx, conn, account)
	return !is && err == nil
}
