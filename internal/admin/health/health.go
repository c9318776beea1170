// Package health says how a mount stands, to a person and to Prometheus. What
// it cannot learn is part of its report.
package health

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/issuing"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/readback"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
	"vault-plugin-secrets-keepit/internal/vault/metrics"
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
	issuerID  *store.IssuerID
	ledger    *ledger.Ledger
	readBacks *readback.Checker
	sweeper   *revocation.Sweeper
	root      *rotation.Root
	statics   *rotation.Statics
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
		r.Config, r.Root, r.Skew, r.isCopy = conn.Config, c.root.Status(&conn.Config), conn.Client.Skew(), conn.Client.Closed()
	}
	r.IssuerID, errs[1] = c.issuerID.Get(ctx)
	r.Tokens, errs[2] = c.ledger.Tally(ctx)
	r.Statics, errs[3] = c.statics.Statuses(ctx)
	r.unknown = cmp.Or(errs[:]...)
	return r, conn
}

// Readings returns what a scrape shows. It calls nothing at Keepit, and fails
// rather than give numbers that are not true.
func (c *Checker) Readings(ctx context.Context, version string, roles []string) (all []metrics.Reading, _ error) {
	r, conn := c.fromVault(ctx)
	var label [2]string
	add := func(name, help string, value float64) {
		all = append(all, metrics.Reading{Name: name, Help: help, Value: value, Label: label})
	}
	secret := func(name, whose string, s rotation.Status) {
		add(name+"_rotation_failures", "Failed rotations in a row of "+whose+".", float64(s.Failures))
		if !s.Last.IsZero() {
			add(name+"_rotation_age_seconds", "Time since the last rotation of "+whose+".", time.Since(s.Last).Seconds())
		}
		if !s.ExpiresAt.IsZero() {
			add(name+"_expires_in_seconds", "Time until the expiry of "+whose+"; negative after it.", time.Until(s.ExpiresAt).Seconds())
		}
	}
	flag := map[bool]float64{true: 1}

	add("configured", "1 if the mount has a config.", flag[conn != nil])
	add("site_mismatch", "1 if the mount is a copy at another site than its own, and calls nothing at Keepit.", flag[r.isCopy != nil])
	add("root_rejected", "1 if Keepit rejected the root at its last use.", flag[conn != nil && c.conns.Guard(conn.Host, conn.Username).InDoubt()])
	add("clock_offset_seconds", "How far Keepit's clock is ahead of the server's.", r.Skew.Offset().Seconds())
	add("cleanups_owed", "Tokens that the sweep still has to find or delete.", float64(r.Tokens.Owed))
	add("oldest_cleanup_age_seconds", "How long the oldest clean-up has been owed.", r.Tokens.OldestOwed.Seconds())
	add("unreadable_records", "Records that are damaged or of a newer format.", float64(r.Tokens.Unreadable))
	add("tokens_unchecked_total", "Tokens that went out although no listing showed them to be as their role asks.", float64(r.Unchecked))
	secret("root", "the root", r.Root)
	for name, s := range r.Statics {
		label = [2]string{"static_role", name}
		secret("static", "a static role's token", s)
	}
	for _, role := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Clone(roles), maps.Keys(r.Tokens.Live))))) {
		label = [2]string{"role", role}
		add("tokens_live", "Tokens under a lease.", float64(r.Tokens.Live[role]))
	}
	label = [2]string{"version", version}
	add("build_info", "The plugin's version.", 1)
	return all, r.unknown
}
