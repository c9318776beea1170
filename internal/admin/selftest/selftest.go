// Package selftest tries what is unknown of Keepit on throwaway tokens. It
// leaves none behind, and its report can be shared as it is.
package selftest

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

const (
	// budget ends a self-test before the Vault CLI's own time-out of a minute.
	budget = 50 * time.Second
	// shortLife leaves the calls of a timed check room to be a few seconds late.
	shortLife = 15 * time.Second
	// stagger is the time between the starts of checks that run side by side, as Keepit may have a rate limit.
	stagger = time.Second
)

// Runner runs self-tests for a mount.
type Runner struct {
	conns  *connection.Source
	probes *probe.Prober
	last   atomic.Pointer[Report]
}

// NewRunner returns a mount's Runner.
func NewRunner(conns *connection.Source, probes *probe.Prober) *Runner {
	return &Runner{conns: conns, probes: probes}
}

// Request says what to test. Either field may be empty.
type Request struct {
	ACL     string
	Account string
}

// Run makes every check, and warns of each that does not pass.
func (r *Runner) Run(ctx context.Context, asked Request, w *problem.Warnings) (*Report, error) {
	conn, err := r.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()

	first, err := r.firstTrial(ctx, conn, asked)
	if err != nil {
		return nil, err
	}
	if err := first.runOpening(ctx); err != nil {
		first.DeleteTokens()
		return nil, err
	}
	trials := r.runSeries(ctx, first)

	report := newReport(conn.Root.Kind.String(), first.ACL, trials, w)
	r.last.Store(report)
	return report, nil
}

// firstTrial settles the account and the acl to test.
func (r *Runner) firstTrial(ctx context.Context, conn *connection.Conn, asked Request) (*trial, error) {
	account := cmp.Or(asked.Account, conn.AccountID)
	// The look-up's warning is dropped, as it would name the account. The report has a check for the role list.
	known := connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings))
	acl, err := known.Spell(cmp.Or(asked.ACL, known.Lowest()))
	if err != nil {
		return nil, problem.Invalidf("acl: %w; give one of low privilege", err)
	}
	bench := r.probes.NewBench(probe.Setting{
		Conn:      conn,
		Account:   account,
		ACL:       acl,
		ShortLife: shortLife,
		Purpose:   "self-test of a Vault secrets engine",
	})
	bench.Secrets = []string{account, conn.Root.AccountID, conn.Username, conn.Password}
	return &trial{Bench: bench}, nil
}

// runSeries runs the later series side by side, and returns their trials. The first
// series goes on with the opening's trial, and each other has a bench of its own.
func (r *Runner) runSeries(ctx context.Context, first *trial) []*trial {
	trials := []*trial{first}
	for range later[1:] {
		trials = append(trials, &trial{Bench: r.probes.NewBench(first.Setting), sample: first.sample})
	}
	var running sync.WaitGroup
	for i, t := range trials {
		running.Go(func() { t.runLater(ctx, later[i], time.Duration(i)*stagger) })
	}
	running.Wait()
	return trials
}

// LastResults returns those of the last self-test since the plugin started.
func (r *Runner) LastResults(context.Context) ([]*Result, error) {
	report := r.last.Load()
	if report == nil {
		return nil, problem.Invalidf("no self-test has run since the plugin started; write to selftest first")
	}
	var all []*Result
	for _, result := range report.Results {
		all = append(all, &result)
	}
	return all, nil
}
