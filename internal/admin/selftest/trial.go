package selftest

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/grant"
)

// maxReplies bounds the different replies that a check reports.
const maxReplies = 6

// trial is one run of a series of checks. Later checks use what earlier ones have made or read.
type trial struct {
	*probe.Bench
	findings []finding
	// replies are Keepit's, to the last check that made a call.
	replies []string

	// progress is told of each check that has ended.
	progress func()

	// rootAccount is the root credential's own, which is a provider's when Account is a customer's.
	rootAccount   string
	subaccounts   int
	roles         grant.ACLNames
	rolesErr      error
	connectors    []keepitapi.Connector
	connectorsErr error
	// sample is the first token that worked.
	sample *probe.Token
	// list is the root's listing of tokens, and listed is the sample's entry in it.
	list    *keepitapi.Listing
	listed  *keepitapi.ListedToken
	listErr error
	// lifeIsMislisted is set if the read-back would refuse the sample as the listing shows it.
	lifeIsMislisted bool
	// deleted is the token that the check of a deletion was tried on.
	deleted *probe.Token
}

// needs ends a check if an earlier call that it depends on has failed. Unless Keepit
// refused that call, the check has the same cause as the one that made it.
func (t *trial) needs(err error, ifRefused string) {
	t.Assume(!keepitapi.IsRefusal(err), ifRefused)
	t.Called(err, "")
}

// runOpening fails for a mount that can try nothing: a copy at another site, or one
// without its storage. A report would hide the words of the error that give the remedy.
func (t *trial) runOpening(ctx context.Context, checks []check) error {
	for _, c := range checks {
		err := t.run(ctx, c).Cause
		if ctx.Err() == nil && problem.StatusOf(err) == http.StatusServiceUnavailable {
			return err
		}
	}
	return nil
}

// runSeries makes checks in their order, and then deletes their tokens.
func (t *trial) runSeries(ctx context.Context, checks []check, pause time.Duration) {
	defer t.DeleteTokens()
	for _, c := range checks {
		pace.Pause(ctx, pause)
		t.run(ctx, c)
		pause = stagger
	}
}

// skipRest gives one answer to every check that has none yet.
func (t *trial) skipRest(answer probe.Answer) {
	for _, c := range allChecks() {
		if !slices.ContainsFunc(t.findings, func(f finding) bool { return f.name == c.name }) {
			t.findings = append(t.findings, finding{check: c, Answer: answer})
		}
	}
}

// whyNoSample returns the answer of the checks that have no token to try. If a create
// failed without being refused, they share its cause.
func (t *trial) whyNoSample() probe.Answer {
	const noSample = "no token could be created to try it on"
	answer := probe.Answer{Detail: noSample, Doubt: noSample}
	for _, f := range t.findings {
		if f.name == createGenerated && f.Verdict == probe.CannotTell {
			answer.Doubt = f.Doubt
			answer.Cause = f.Cause
		}
	}
	return answer
}

// run makes one check, and notes its answer together with Keepit's replies.
func (t *trial) run(ctx context.Context, c check) probe.Answer {
	var replies []string
	ctx = keepitapi.Listen(ctx, func(reply string) {
		if len(replies) < maxReplies && !slices.Contains(replies, reply) {
			replies = append(replies, reply)
			t.replies = replies
		}
	})
	answer := c.ask(t, ctx)
	t.note(finding{check: c, Answer: answer, replies: strings.Join(t.replies, "; ")})
	return answer
}

func (t *trial) note(f finding) {
	t.findings = append(t.findings, f)
	t.progress()
}
