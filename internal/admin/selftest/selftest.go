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
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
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
	// last is the last report, and lastConclusive the last that showed whether tokens can be issued.
	last           atomic.Pointer[Report]
	lastConclusive atomic.Pointer[Report]
}

// NewRunner returns a mount's Runner.
func NewRunner(conns *connection.Source, probes *probe.Prober) *Runner {
	return &Runner{conns: conns, probes: probes}
}

// Request says what to test. Any field may be empty.
type Request struct {
	ACL     string
	Account string
	// ReadOnly makes only the checks that change nothing at Keepit.
	ReadOnly bool
}

// Run makes the checks, and warns of those that do not pass. It fails if the engine's own
// limits kept it from learning whether tokens work, as that says nothing of the account.
func (r *Runner) Run(ctx context.Context, asked Request, w *problem.Warnings) (*Report, error) {
	conn, err := r.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	startedAt := time.Now()
	trials, err := r.runTrials(ctx, conn, asked)
	if err != nil {
		return nil, err
	}

	report := newReport(trials, w)
	report.startedAt = startedAt
	if asked.ReadOnly {
		report.Inconclusive = factsOf(trials).anyInterrupted(ReadOnlyChecks())
	} else {
		if report.conclusion, err = conclude(factsOf(trials)); err != nil {
			return nil, err
		}
		r.last.Store(report)
		if !report.Inconclusive {
			r.lastConclusive.Store(report)
		}
	}
	observerOf(ctx).Finished(report)
	return report, nil
}

// runTrials returns the trials that have made the checks, the opening's first.
func (r *Runner) runTrials(ctx context.Context, conn *connection.Conn, asked Request) ([]*trial, error) {
	first, err := r.firstTrial(ctx, conn, asked)
	if err != nil {
		return nil, err
	}
	checks := opening
	if asked.ReadOnly {
		checks = readOnly
	}
	err = first.runOpening(ctx, checks)
	switch {
	case err == nil && asked.ReadOnly:
		const notTried = "a read-only run makes no token to try it on"
		first.skipRest(probe.Answer{Detail: notTried, Doubt: notTried})
	case err == nil && first.sample == nil:
		first.skipRest(first.whyNoSample())
	case err == nil:
		return r.runLater(ctx, first), nil
	}
	first.DeleteTokens()
	return []*trial{first}, err
}

// firstTrial settles the account and the acl to test.
func (r *Runner) firstTrial(ctx context.Context, conn *connection.Conn, asked Request) (*trial, error) {
	account := cmp.Or(asked.Account, conn.AccountID)
	known := lookUpACLs(ctx, conn, account)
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
	return &trial{Bench: bench, rootAccount: conn.Root.AccountID, progress: observerOf(ctx).Checked}, nil
}

// lookUpACLs drops the look-up's warning, which would name the account. The report has a check for the role list.
func lookUpACLs(ctx context.Context, conn *connection.Conn, account string) grant.ACLNames {
	return connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings))
}

// runLater runs the later series side by side, and returns their trials. The first
// series goes on with the opening's trial, and each other has a bench of its own.
func (r *Runner) runLater(ctx context.Context, first *trial) []*trial {
	// A provider's root has a partner's role, which a customer's account does not have.
	atHome := first.Setting
	if home := cmp.Or(first.rootAccount, first.Account); home != first.Account {
		atHome.Account = home
		atHome.ACL = lookUpACLs(ctx, first.Conn, home).Lowest()
		atHome.ListsTokens = false
	}
	trials := []*trial{first}
	for _, s := range later[1:] {
		setting := first.Setting
		if s.needsRootsRole {
			setting = atHome
		}
		trials = append(trials, &trial{Bench: r.probes.NewBench(setting), progress: first.progress})
	}
	var running sync.WaitGroup
	for i, t := range trials {
		running.Go(func() { t.runSeries(ctx, later[i].checks, time.Duration(i)*stagger) })
	}
	running.Wait()
	return trials
}

// LastConclusive returns the last report that showed whether tokens can be issued, or nil
// if there is none for the credentials that the mount has now.
func (r *Runner) LastConclusive(conn *connection.Conn) *Report {
	report := r.lastConclusive.Load()
	if report == nil || report.key != conn.Key() || conn.WrittenAt.After(report.startedAt) {
		return nil
	}
	if report.onlyUnderStrict && conn.ReadBack != store.Strict {
		return nil
	}
	return report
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
