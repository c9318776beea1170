// Package selftest tries what is unknown of Keepit on throwaway tokens. It
// leaves none behind, and its report names no token or account.
package selftest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/evidence"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
)

// budget ends a self-test before the CLI's own time-out of a minute.
const budget = 50 * time.Second

// Result says whether an assumption holds.
type Result string

// The results of a check.
const (
	Pass    Result = "pass"
	Fail    Result = "fail"
	Unknown Result = "unknown"
)

// Outcome is what one check found, and what follows from it.
type Outcome struct {
	Name                string
	Result              Result
	Detail, Consequence string
}

func passed(format string, args ...any) Outcome {
	return Outcome{Result: Pass, Detail: fmt.Sprintf(format, args...)}
}

func broken(format string, args ...any) Outcome {
	return Outcome{Result: Fail, Detail: fmt.Sprintf(format, args...)}
}

func unclear(format string, args ...any) Outcome {
	return Outcome{Result: Unknown, Detail: fmt.Sprintf(format, args...)}
}

// outcomeOf takes a refusal as a failed check. An outage says nothing of the account.
func outcomeOf(err error) Outcome {
	if keepitapi.IsRefusal(err) || errors.Is(err, evidence.ErrNotWhole) {
		return broken("%s", err)
	}
	return unclear("%s", err)
}

// check is one assumption about Keepit.
type check struct {
	name string
	run  func(*trial, context.Context) Outcome
	// ifFailed is what it means for the operator if the assumption does not hold.
	ifFailed string
}

// trial is one run of the checks. Later ones use the tokens of earlier ones.
type trial struct {
	*mint.Workbench
	passwords server.Passwords
	acl       string

	// lag is how long Keepit took to know the first token.
	lag time.Duration
	// slid gets the outcome of a check that watches its token in the background.
	slid       chan Outcome
	outcomes   map[string]Outcome
	connectors []keepitapi.Connector

	sample         *mint.Minted
	bySpan, byDate *mint.Minted
	parent, child  *mint.Minted
	list           *keepitapi.Listing
}

// Runner runs self-tests for a mount.
type Runner struct {
	conns     *connection.Source
	minter    *mint.Minter
	passwords server.Passwords
	last      atomic.Pointer[Report]
}

// NewRunner returns a mount's Runner.
func NewRunner(conns *connection.Source, minter *mint.Minter, passwords server.Passwords) *Runner {
	return &Runner{conns: conns, minter: minter, passwords: passwords}
}

// Request says what to test. Either field may be empty.
type Request struct{ ACL, Account string }

// Report is the outcome of every check.
type Report struct {
	RootKind, ACL string
	Outcomes      map[string]Outcome
}

// Run makes every check, and warns of each that does not pass.
func (r *Runner) Run(ctx context.Context, asked Request, w *problem.Warnings) (*Report, error) {
	conn, err := r.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	account := cmp.Or(asked.Account, conn.AccountID)
	// Its warning would name the account. The report has a check for the role list.
	known := connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings))
	acl, err := known.Spell(cmp.Or(asked.ACL, known.Lowest()))
	if err != nil {
		return nil, problem.Invalidf("acl: %w; give one of low privilege", err)
	}

	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	report := &Report{RootKind: conn.Root.Kind.String(), ACL: acl, Outcomes: map[string]Outcome{}}
	s := &trial{Workbench: r.minter.NewWorkbench(conn, account, purpose), passwords: r.passwords, acl: acl, outcomes: report.Outcomes}
	defer s.Clear()
	for _, c := range checks {
		o := c.run(s, ctx)
		switch o.Result {
		case Pass:
			o.Consequence = "None."
		case Fail:
			o.Consequence = c.ifFailed
		case Unknown:
			o.Consequence = "If it does not hold: " + c.ifFailed
		}
		o.Name, o.Detail = c.name, s.anonymous(o.Detail)
		report.Outcomes[c.name] = o
		if o.Result != Pass {
			w.Warnf("%s: %s: %s. %s", c.name, o.Result, o.Detail, o.Consequence)
		}
	}
	r.last.Store(report)
	return report, nil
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

// Verdict is the worst result of any check.
func (r *Report) Verdict() Result {
	for _, result := range []Result{Fail, Unknown} {
		if len(r.With(result)) > 0 {
			return result
		}
	}
	return Pass
}

// Summary is the report in one line.
func (r *Report) Summary() string {
	return fmt.Sprintf("%d of %d checks passed, %d failed, %d could not tell", len(r.With(Pass)), len(checks), len(r.With(Fail)), len(r.With(Unknown)))
}

// anonymous takes the account and the root's name out of Keepit's words, so
// that the report can be shared.
func (s *trial) anonymous(detail string) string {
	return strings.NewReplacer(s.Account, "<account>", s.Conn.Username, "<root>").Replace(detail)
}

// With returns the names of the checks with that result, in their order.
func (r *Report) With(result Result) (names []string) {
	for _, name := range Checks() {
		if r.Outcomes[name].Result == result {
			names = append(names, name)
		}
	}
	return names
}

// Checks returns the names of all checks.
func Checks() (names []string) {
	for _, c := range checks {
		names = append(names, c.name)
	}
	return names
}

// throwaway makes a token of low privilege.
func (s *trial) throwaway(ctx context.Context, l grant.Life) (*mint.Minted, error) {
	return s.Mint(ctx, s.Conn.Client, grant.Grant{ACL: s.acl, Life: l})
}

// firstSignIn passes if Keepit accepts a new token or password, given at the stated time.
func (s *trial) firstSignIn(ctx context.Context, who keepitapi.Credentials, given time.Time, ifSo, ifNot string) Outcome {
	pace.PauseUntil(ctx, given.Add(s.lag))
	works, err := s.Conn.Client.Once().AcceptsSoon(ctx, who)
	return verdictOn(works, err, ifSo, ifNot)
}

// signIn passes if Keepit still accepts a token exactly when it should.
func (s *trial) signIn(ctx context.Context, token *mint.Minted, should bool, ifSo, ifNot string) Outcome {
	works, err := s.Works(ctx, token)
	return verdictOn(works == should, err, ifSo, ifNot)
}

func verdictOn(holds bool, err error, ifSo, ifNot string) Outcome {
	switch {
	case err != nil:
		return unclear("%s", err)
	case !holds:
		return broken("%s", ifNot)
	}
	return passed("%s", ifSo)
}
