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

	roles      grant.ACLNames
	connectors []keepitapi.Connector
	// sample is the first token that worked.
	sample *probe.Token
	// list is the root's listing of tokens, and listed is the sample's entry in it.
	list   *keepitapi.Listing
	listed *keepitapi.ListedToken
}

// runOpening fails for a mount that can try nothing: a copy at another site, or one
// without its storage. A report would hide the words of the error that give the remedy.
func (t *trial) runOpening(ctx context.Context) error {
	for _, c := range opening {
		err := t.run(ctx, c).Cause
		if ctx.Err() == nil && problem.StatusOf(err) == http.StatusServiceUnavailable {
			return err
		}
	}
	return nil
}

// runLater runs a series, which has nothing to try unless a token could be created.
func (t *trial) runLater(ctx context.Context, series []check, pause time.Duration) {
	defer t.DeleteTokens()
	for _, c := range series {
		if t.sample == nil {
			notTried := probe.Answer{Detail: "no token could be created to try it on"}
			t.findings = append(t.findings, finding{check: c, Answer: notTried})
			continue
		}
		pace.Pause(ctx, pause)
		t.run(ctx, c)
		pause = stagger
	}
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
	t.findings = append(t.findings, finding{check: c, Answer: answer, replies: strings.Join(t.replies, "; ")})
	return answer
}
