// Package selftest tries what is unknown of Keepit on throwaway tokens. It
// leaves none behind, and its report can be shared as it is.
package selftest

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/probe"
	"vault-plugin-secrets-keepit/internal/problem"
)

const (
	// budget ends a self-test before the CLI's own time-out of a minute.
	budget = 50 * time.Second
	// briefLife leaves the calls of a timed check room to be a few seconds late.
	briefLife = 15 * time.Second
	// stagger parts the starts of checks that run side by side, as Keepit may have a rate limit.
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
type Request struct{ ACL, Account string }

// trial is one run of a series of checks. Later ones use the tokens of earlier ones.
type trial struct {
	*probe.Bench
	found []finding
	// heard are Keepit's replies to the last check that made a call.
	heard []string

	roles      grant.ACLNames
	sample     *probe.Token
	list       *keepitapi.Listing
	listed     *keepitapi.ListedToken
	connectors []keepitapi.Connector
}

// Run makes every check, and warns of each that does not pass.
func (r *Runner) Run(ctx context.Context, asked Request, w *problem.Warnings) (*Report, error) {
	conn, err := r.conns.Ready(ctx)
	if err == nil {
		err = conn.Client.Closed()
	}
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	account := cmp.Or(asked.Account, conn.AccountID)
	// Its warning would name the account. The report has a check for the role list.
	known := connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings))
	acl, err := known.Spell(cmp.Or(asked.ACL, known.Lowest()))
	if err != nil {
		return nil, problem.Invalidf("acl: %w; give one of low privilege", err)
	}
	first := &trial{Bench: r.probes.NewBench(probe.Setting{
		Conn: conn, Account: account, ACL: acl, Brief: briefLife, Purpose: "self-test of a Vault secrets engine",
	})}
	first.Secrets = []string{account, conn.Root.AccountID, conn.Username, conn.Password}
	for _, c := range opening {
		first.run(ctx, c)
	}
	trials := []*trial{first}
	for range later[1:] {
		trials = append(trials, &trial{Bench: r.probes.NewBench(first.Setting), sample: first.sample})
	}
	var running sync.WaitGroup
	for i, s := range trials {
		running.Go(func() { s.runLater(ctx, later[i], time.Duration(i)*stagger) })
	}
	running.Wait()

	report := newReport(conn.Root.Kind.String(), acl, trials, w)
	r.last.Store(report)
	return report, nil
}

// runLater runs a series that has nothing to try unless a token could be created.
func (s *trial) runLater(ctx context.Context, series []check, pause time.Duration) {
	defer s.Clear()
	for _, c := range series {
		if s.sample == nil {
			s.found = append(s.found, finding{check: c, Answer: probe.Answer{Detail: "no token could be created to try it on"}})
			continue
		}
		pace.Pause(ctx, pause)
		s.run(ctx, c)
		pause = stagger
	}
}

func (s *trial) run(ctx context.Context, c check) {
	var heard []string
	answer := c.ask(s, keepitapi.Listen(ctx, func(reply string) {
		if len(heard) < maxReplies && !slices.Contains(heard, reply) {
			heard = append(heard, reply)
			s.heard = heard
		}
	}))
	s.found = append(s.found, finding{c, answer, strings.Join(s.heard, "; ")})
}

// LastOutcomes returns those of the last self-test since the plugin started.
func (r *Runner) LastOutcomes(context.Context) (all []*Outcome, err error) {
	report := r.last.Load()
	if report == nil {
		return nil, problem.Invalidf("no self-test has run since the plugin started; write to selftest first")
	}
	for _, outcome := range report.Outcomes {
		all = append(all, &outcome)
	}
	return all, nil
}
