// Package health says how a mount stands. It never fails: what it cannot learn
// becomes a warning.
package health

import (
	"context"
	"net/http"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens"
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
}

// Checker makes reports.
type Checker struct {
	conns    *connection.Source
	issuerID *store.Issuer
	ledger   *ledger.Ledger
	issuer   *tokens.Issuer
	sweeper  *tokens.Sweeper
	root     *rotation.Root
	statics  *rotation.Statics
}

// NewChecker returns a mount's Checker.
func NewChecker(conns *connection.Source, issuerID *store.Issuer, records *ledger.Ledger, issuer *tokens.Issuer, sweeper *tokens.Sweeper, root *rotation.Root, statics *rotation.Statics) *Checker {
	return &Checker{conns, issuerID, records, issuer, sweeper, root, statics}
}

// LiveTokens counts the tokens under a lease.
func (s *Report) LiveTokens() (n int) {
	for _, count := range s.Tokens.Live {
		n += count
	}
	return n
}

// Check signs in to Keepit once. All else comes from Vault.
func (c *Checker) Check(ctx context.Context, w *problem.Warnings) *Report {
	note := func(err error) {
		if err != nil {
			w.Warnf("%s", err)
		}
	}
	s := &Report{SweepErr: c.sweeper.Failure(), Unchecked: c.issuer.Unchecked()}
	conn, err := c.conns.Find(ctx)
	note(err)
	if conn != nil {
		s.Config = conn.Config
		s.Root = c.root.Status(&conn.Config)
		s.askKeepit(ctx, conn)
		if s.Skew = conn.Client.Skew(); s.Skew.IsLarge() {
			w.Warnf("%s; leases allow for that, but check the time on both", s.Skew)
		}
		rotation.WarnOfExpiry(&conn.Config, w)
	}
	s.IssuerID, err = c.issuerID.ID(ctx)
	note(err)
	s.Tokens, err = c.ledger.Tally(ctx)
	note(err)
	s.Statics, err = c.statics.Statuses(ctx)
	note(err)
	return s
}

func (s *Report) askKeepit(ctx context.Context, conn *connection.Conn) {
	ctx, cancel := context.WithTimeout(ctx, connection.SideQuestion)
	defer cancel()
	_, err := conn.Client.Once().WhoAmI(ctx)
	if s.Accepted = err == nil; err != nil {
		s.KeepitErr = err.Error()
	}
	s.Reachable = err == nil || keepitapi.IsRejection(err) || keepitapi.HasStatus(err, http.StatusTooManyRequests)
}
