// Package selftest tries what is unknown of Keepit on throwaway tokens. It
// leaves none behind, and its report can be shared as it is.
package selftest

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/grant"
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
		// A copy, or a mount without its storage, can try nothing, and a report would hide the remedy's words.
		if err := first.run(ctx, c).Cause; ctx.Err() == nil && problem.StatusOf(err) == http.StatusServiceUnavailable {
			first.DeleteTokens()
			return nil, err
		}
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
	defer s.DeleteTokens()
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

func (s *trial) run(ctx context.Context, c check) probe.Answer {
	var heard []string
	answer := c.ask(s, keepitapi.Listen(ctx, func(reply string) {
		if len(heard) < maxReplies && !slices.Contains(heard, reply) {
			heard = append(heard, reply)
			s.heard = heard
		}
	}))
	s.found = append(s.found, finding{c, answer, strings.Join(s.heard, "; ")})
	return answer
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

// check is one assumption about Keepit.
type check struct {
	name string
	ask  func(*trial, context.Context) probe.Answer
	// ifFailed is what it means for the operator if the assumption does not hold.
	ifFailed string
}

// own is a check of the self-test alone. Its steps return the detail of a pass.
func own(name string, steps func(*trial, context.Context) string, ifFailed string) check {
	return check{name, func(s *trial, ctx context.Context) probe.Answer {
		return s.Try(ctx, func(ctx context.Context) string { return steps(s, ctx) })
	}, ifFailed}
}

// shared is a check that rotation goes by too.
func shared(q probe.Question, ifFailed string) check {
	return check{q.Name, func(s *trial, ctx context.Context) probe.Answer { return s.Ask(ctx, q) }, ifFailed}
}

// opening makes the sample token, and measures the lag for all the others.
var opening = []check{
	own("clock", (*trial).clock, "Leases that expires limits end by whichever clock is ahead. Check the time on this server."),
	own("role_list", (*trial).roleList, "A misspelt acl is found only when a token is requested."),
	own("subaccount_list", (*trial).subaccountList, "accounts and allowed_account_ids=* do not work. Name the accounts in each role."),
	own("connector_list", (*trial).connectorList, "Roles with connectors issue no tokens."),
	own("create_generated", (*trial).createGenerated, "Roles with credential_mode=generated issue no tokens. If Keepit asks for primary credentials, use a login as the root."),
	own("create_assigned", (*trial).createAssigned, "Roles with credential_mode=assigned issue no tokens with the default username_template and the mount's password_policy."),
}

// later are series that run side by side, the slowest first. The first goes on with
// the opening's bench and ends by deleting the sample; each other has a bench of its own.
var later = [][]check{
	{
		own("known_at_once", (*trial).knownAtOnce, "An application may have to retry its first request with a new token. The engine waits where it has to, and rotations take longer."),
		own("listing", (*trial).listing, "Tokens are not read back, one whose reply was lost stays until it expires, and tidy, rotation and static roles may not work."),
		own("marker_kept", (*trial).markerKept, "A token whose reply was lost stays until it expires, and tidy finds no orphans."),
		own("acl_applied", (*trial).aclApplied, "Tokens are wider than their role. The engine refuses to hand them out wherever the listing shows it."),
		own("lowest_acl_lists_tokens", (*trial).lowestListsTokens, "None for the engine. keepit-mcp cannot look up the rights of a token with this acl."),
		own("long_description", (*trial).longDescription, "A token with a long descr is not issued. Keep descriptions short."),
		own("connector_access", (*trial).connectorAccess, "Tokens with this acl cannot reach those connectors, and a role's connectors do not help. Use a higher acl, or open the connectors in Keepit."),
		own("single_use", (*trial).singleUse, "A singleuse token works until its lease ends. Do not rely on singleuse."),
		own("password_change", (*trial).passwordChange, "Static roles do not work, and the root can be rotated only by replacement."),
		own("update_keeps_lifetime", (*trial).updateKeepsLifetime, "None for the engine, which sends the lifetime again. Any other tool that changes a token must do so too."),
		own("delete", (*trial).delete, "Revoking a lease fails, and its token works until it expires. Keep lifetimes short."),
	},
	{
		shared(probe.ChildTokens, "The root is rotated in place, which does not renew its expiry."),
		shared(probe.DeletesMaker, "The root is rotated in place, which does not renew its expiry."),
		shared(probe.NoCascade, "The root is rotated in place, and deleting it at Keepit ends every leased token."),
		shared(probe.OutlivesMaker, "Leased tokens end when the root expires, and rotation cannot renew it. Use a root without an expiry."),
	},
	{shared(probe.UpdateKeepsStart, "A static role is refused for a token that has a lifetime.")},
	{shared(probe.UpdateKeepsExpires, "If listing_shows_expires fails too, static roles are refused. Otherwise none, as the engine sends expires again.")},
	{own("lifetime_fixed", (*trial).lifetimeFixed, "A token that stays in use ends only when Vault revokes it. Give roles an expires as a backstop.")},
	{own("earlier_limit_wins", (*trial).earlierLimitWins, "A root or static token that has both limits may work past the end that status shows. Give it one.")},
	{own("lifetime_applied", expires("lifetime"), "Only Vault's revocation ends a token. The engine refuses to hand one out wherever the listing shows it.")},
	{own("expires_applied", expires("expires"), "Only Vault's revocation ends a token that expires limits. Use lifetime.")},
	{own("self_update", (*trial).selfUpdate, "The root cannot be rotated in place.")},
	{shared(probe.ListsExpires, "Tokens that expires limits cannot be read back, and the end of such a root or static token is not known. Use lifetime.")},
}
