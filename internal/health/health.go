// Package health says how a mount stands, to a person and to Prometheus. What
// it cannot learn is part of its report.
package health

import (
	"cmp"
	"context"
	"net/http"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/ending"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/metrics"
	"vault-plugin-secrets-keepit/internal/readback"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
)

// Report is a mount's state at one moment.
type Report struct {
	IssuerID            string
	Config              store.Config
	Reachable, Accepted bool
	KeepitErr, SweepErr string
	Root                rotation.Status
	Statics             map[string]rotation.Status
	Tokens              ledger.Tally
	Unchecked           int
	Skew                keepitapi.Skew

	// wider describes the last token that went out and was then found wider than its role.
	wider string
	// isCopy is set, and says what to do, at another site than the mount's.
	isCopy error
	// unknown is why storage could not give a part of the above.
	unknown error
}

// Checker makes reports.
type Checker struct {
	conns     *connection.Source
	issuerID  *store.Issuer
	ledger    *ledger.Ledger
	readBacks *readback.Checker
	sweeper   *ending.Sweeper
	root      *rotation.Root
	statics   *rotation.Statics
	site      string
}

// NewChecker returns a mount's Checker.
func NewChecker(conns *connection.Source, issuerID *store.Issuer, records *ledger.Ledger, readBacks *readback.Checker, sweeper *ending.Sweeper, root *rotation.Root, statics *rotation.Statics, site string) *Checker {
	return &Checker{conns, issuerID, records, readBacks, sweeper, root, statics, site}
}

// LiveTokens counts the tokens under a lease.
func (r *Report) LiveTokens() (n int) {
	for _, count := range r.Tokens.Live {
		n += count
	}
	return n
}

// Check signs in to Keepit once. All else comes from Vault.
func (c *Checker) Check(ctx context.Context) *Report {
	r, conn := c.fromVault(ctx)
	if r.unknown == nil {
		r.unknown = c.issuerID.CheckWritable(ctx)
	}
	if conn == nil {
		return r
	}
	ctx, cancel := context.WithTimeout(ctx, connection.SideQuestion)
	defer cancel()
	_, err := conn.Client.Once().WhoAmI(ctx)
	if r.Accepted = err == nil; err != nil {
		r.KeepitErr = err.Error()
	}
	r.Reachable = err == nil || keepitapi.IsRejection(err) || keepitapi.HasStatus(err, http.StatusTooManyRequests)
	r.Skew = conn.Client.Skew()
	return r
}

func (c *Checker) fromVault(ctx context.Context) (*Report, *connection.Conn) {
	r := &Report{SweepErr: c.sweeper.Failure()}
	r.Unchecked, r.wider = c.readBacks.Unchecked()
	var errs [4]error
	var conn *connection.Conn
	if conn, errs[0] = c.conns.Find(ctx); conn != nil {
		r.Config, r.Root, r.Skew, r.isCopy = conn.Config, c.root.Status(&conn.Config), conn.Client.Skew(), conn.CheckSite(c.site)
	}
	r.IssuerID, errs[1] = c.issuerID.ID(ctx)
	r.Tokens, errs[2] = c.ledger.Tally(ctx)
	r.Statics, errs[3] = c.statics.Statuses(ctx)
	r.unknown = cmp.Or(errs[:]...)
	return r, conn
}

// State returns what a scrape shows. It calls nothing at Keepit, and fails
// rather than give numbers that are not true.
func (c *Checker) State(ctx context.Context) (metrics.State, error) {
	r, conn := c.fromVault(ctx)
	secret := func(s rotation.Status) metrics.Secret {
		return metrics.Secret{Rotated: s.Last, Expires: s.ExpiresAt, Failures: s.Failures}
	}
	state := metrics.State{
		Configured: conn != nil, IsCopy: r.isCopy != nil, RootRejected: conn != nil && c.conns.Guard(conn.Host, conn.Username).InDoubt(), ClockOffset: r.Skew.Offset(),
		Live: r.Tokens.Live, Owed: r.Tokens.Owed, OldestOwed: r.Tokens.OldestOwed, Unreadable: r.Tokens.Unreadable, Unchecked: r.Unchecked,
		Root: secret(r.Root), Statics: map[string]metrics.Secret{},
	}
	for name, s := range r.Statics {
		state.Statics[name] = secret(s)
	}
	return state, r.unknown
}
