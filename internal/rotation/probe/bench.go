package probe

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// longestTry bounds a question, which may outlast a caller who gives up.
const longestTry = 2 * time.Minute

var errNoTime = problem.Limitedf("there is no time left to wait for a token")

// Setting says where a bench's tokens are made, and how.
type Setting struct {
	Conn    *connection.Conn
	Account string
	// Purpose goes into the description of each token.
	Purpose string
	// ACL is for tokens that need no rights.
	ACL string
	// ShortLife is the life of a token whose end is waited for, unless the lag needs more.
	ShortLife time.Duration
	// Lag is how long Keepit has been seen to take to know a new token.
	Lag time.Duration
}

// Bench tries one thing at a time on throwaway tokens. The first step that goes
// wrong gives the answer and ends the context, so that later steps do nothing.
type Bench struct {
	Setting
	// Secrets are the names and passwords that its tokens have had.
	Secrets []string

	prober *Prober
	// tokens are those that have not been deleted yet.
	tokens []*Token
	// maker is a token with the root's role, and child is one that maker has made.
	maker, child *Token

	// answer is that of the present try, and stop ends that try's context.
	answer Answer
	stop   context.CancelFunc
	// overall is the first answer to a Question that was not Yes, or else the last.
	overall Answer
}

// NewBench returns a Bench. The caller must call DeleteTokens when it is done.
func (p *Prober) NewBench(s Setting) *Bench { return &Bench{Setting: s, prober: p} }

// Try runs steps, which return the detail of a Yes.
func (b *Bench) Try(ctx context.Context, steps func(context.Context) string) Answer {
	ctx, b.stop = context.WithTimeout(ctx, longestTry)
	b.answer = Answer{}
	detail := steps(ctx)
	b.conclude(Answer{Verdict: Yes, Detail: detail})
	return b.answer
}

// conclude ends the present try with an answer, unless it already has one.
func (b *Bench) conclude(a Answer) {
	b.stop()
	if b.answer.at.IsZero() {
		a.at = time.Now()
		b.answer = a
	}
}

// Require answers No unless something was seen to hold.
func (b *Bench) Require(holds bool, otherwise string) {
	if !holds {
		b.conclude(Answer{Verdict: No, Detail: otherwise})
	}
}

// Assume answers CannotTell unless something holds.
func (b *Bench) Assume(holds bool, otherwise string) {
	if !holds {
		b.conclude(Answer{Verdict: CannotTell, Detail: otherwise})
	}
}

// Called reports whether a call succeeded. It answers No to a refusal, if ifRefused
// says what one means. Any other failure says nothing of the account.
func (b *Bench) Called(err error, ifRefused string) bool {
	switch {
	case err == nil:
		return true
	case ifRefused != "" && keepitapi.IsRefusal(err):
		b.conclude(Answer{Verdict: No, Detail: ifRefused, Cause: err, Refused: true})
	default:
		b.conclude(Answer{Verdict: CannotTell, Detail: "a step failed", Cause: err})
	}
	return false
}

// Ask asks a question afresh, and has the Prober remember a firm answer. If an
// earlier answer on this bench was not Yes, that one is remembered in its place.
func (b *Bench) Ask(ctx context.Context, q Question) Answer {
	answer := b.Try(ctx, func(ctx context.Context) string { return q.steps(b, ctx) })
	if answer.Verdict == CannotTell {
		answer.Detail = "whether " + q.whether + " could not be tried: " + answer.Detail
	}
	if b.overall.at.IsZero() || b.overall.Verdict == Yes {
		b.overall = answer
	}
	if b.overall.isFirm() {
		key := answerKey{Key: b.Conn.Key(), account: b.Account, question: q.Name}
		b.prober.answers.Put(key, b.overall, answer.at)
	}
	return answer
}

// wait ends the try if it has less than d left.
func (b *Bench) wait(ctx context.Context, d time.Duration) {
	if d > 0 && !pace.Pause(ctx, d) {
		b.Called(errNoTime, "")
	}
}
