// Package health says how a mount stands, to a person and to Prometheus. What
// it cannot learn is part of its report.
package health

import (
	"cmp"
	"context"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/issuing"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/readback"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
)

// Report is a mount's state at one moment.
type Report struct {
	IssuerID string
	Config   store.Config
	Keepit   Contact
	Skew     keepitapi.Skew

	Root     rotation.Status
	Statics  map[string]rotation.Status
	Tokens   ledger.Tally
	SweepErr string
	// Unchecked counts the tokens that went out although no listing showed them to be as their role asks.
	Unchecked int

	issuing issuingFacts
	// readBackInDoubt is set while no read-back has passed since a token went out unchecked.
	readBackInDoubt bool
	// wider describes the last token that went out and was then found wider than its role.
	wider string
	// siteErr is set on a server at another site than the mount's, and says what to do.
	siteErr error
	// storageErr is why storage could not give a part of the report.
	storageErr error
}

// Checker makes reports.
type Checker struct {
	conns     *connection.Source
	issuerID  *store.IssuerID
	ledger    *ledger.Ledger
	readBacks *readback.Checker
	sweeper   *revocation.Sweeper
	root      *rotation.Root
	statics   *rotation.Statics
	issuer    *issuing.Issuer
	selftests *selftest.Runner
	// signIns has the last sign-in of a report that ran its course, dated by its end.
	signIns *memo.Memory[connection.Key, Contact]
}

// Parts are what a Checker works with.
type Parts struct {
	Conns     *connection.Source
	IssuerID  *store.IssuerID
	Ledger    *ledger.Ledger
	ReadBacks *readback.Checker
	Sweeper   *revocation.Sweeper
	Root      *rotation.Root
	Statics   *rotation.Statics
	Issuer    *issuing.Issuer
	Selftests *selftest.Runner
}

// NewChecker returns a mount's Checker.
func NewChecker(p Parts) *Checker {
	return &Checker{
		conns:     p.Conns,
		issuerID:  p.IssuerID,
		ledger:    p.Ledger,
		readBacks: p.ReadBacks,
		sweeper:   p.Sweeper,
		root:      p.Root,
		statics:   p.Statics,
		issuer:    p.Issuer,
		selftests: p.Selftests,
		signIns:   memo.New[connection.Key, Contact](p.Conns.Lifetime(), contactMemory),
	}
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
	if r.storageErr == nil {
		r.storageErr = c.issuerID.CheckWritable(ctx)
	}
	if conn == nil {
		return r
	}
	r.Keepit = c.signIn(ctx, conn)
	r.Skew = conn.Client.Skew()
	r.issuing = c.issuingFacts(ctx, conn)
	r.readBackInDoubt = c.readBacks.InDoubt(conn)
	return r
}

// fromVault returns the part of a report that needs no call to Keepit, and the connection if there is a config.
func (c *Checker) fromVault(ctx context.Context) (*Report, *connection.Conn) {
	r := &Report{SweepErr: c.sweeper.Failure()}
	r.Unchecked, r.wider = c.readBacks.Unchecked()
	conn, configErr := c.conns.Find(ctx)
	if conn != nil {
		r.Config = conn.Config
		r.Root = c.root.Status(&conn.Config)
		r.Skew = conn.Client.Skew()
		r.siteErr = conn.Client.Closed()
	}
	var issuerErr, ledgerErr, staticsErr error
	r.IssuerID, issuerErr = c.issuerID.Get(ctx)
	r.Tokens, ledgerErr = c.ledger.Tally(ctx)
	r.Statics, staticsErr = c.statics.Statuses(ctx)
	r.storageErr = cmp.Or(configErr, issuerErr, ledgerErr, staticsErr)
	return r, conn
}
