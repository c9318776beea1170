package probe

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const (
	// longestTry bounds a question, which may outlast a caller who gives up. The time of its calls comes on top.
	longestTry = 2 * time.Minute
	// mostCalls is about the most calls that one question makes.
	mostCalls = 15
)

// These end a try because of the engine's own limits, and so say nothing of Keepit.
const (
	errNoTime = pace.NotAsked("there was no time left")
	errHeldUp = pace.NotAsked("the mount's rate_limit held up a call that had to be made in time")
)

// The doubts of a try that a call ended.
const (
	// NotRun is for a call that the engine did not make, or did not wait for.
	NotRun     = "the engine did not get to ask Keepit"
	stepFailed = "a step failed"
)

// Setting says where a bench's tokens are made, and how.
type Setting struct {
	Conn    *connection.Conn
	Account string
	// Purpose goes into the description of each token.
	Purpose string
	// ACL is for tokens that need no rights.
	ACL string
	// ShortLife is the life of a token whose end is waited for, unless a slow Keepit needs more.
	ShortLife time.Duration
	// Lag is how long Keepit has been seen to take to know a new token.
	Lag time.Duration
	// LagMeasured is set once a new token has signed in.
	LagMeasured bool
	// CreateTime is how long the last create took, with any wait for the mount's rate limit.
	CreateTime time.Duration
	// ListsTokens is set if a listing of the account has shown one of the throwaway tokens.
	ListsTokens bool
	// AssignsNames has Vault choose each token's credentials, for an account where Keepit does not.
	AssignsNames bool
}

// Bench tries one thing at a time on throwaway tokens. The first step that goes
// wrong gives the answer and ends the context, so that later steps do nothing.
type Bench struct {
	Setting
	// Secrets are the names and passwords that its tokens have had.
	Secrets []string
	// LateSignIns are those that Keepit accepted after a token or a password had ended.
	LateSignIns []LateSignIn

	prober *Prober
	tokens []*Token
	// maker is a token with the root's role, which has made child and witness. The
	// witness does not sign in until the maker has ended.
	maker, child, witness *Token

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
	ctx, b.stop = context.WithTimeout(ctx, longestTry+mostCalls*b.Conn.Timeout())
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
		b.conclude(Answer{Verdict: CannotTell, Detail: otherwise, Doubt: otherwise})
	}
}

// assumeInTime is Assume for calls that had to be made in time. Under a rate limit, the delay may be the engine's own.
func (b *Bench) assumeInTime(inTime bool, otherwise string) {
	if !inTime && b.Conn.RateLimit > 0 {
		b.Called(errHeldUp, "")
	}
	b.Assume(inTime, otherwise)
}

// callTime returns how long to expect a call to take.
func (b *Bench) callTime() time.Duration { return max(b.CreateTime, b.Conn.Client.UsualDelay()) }

// Called reports whether a call succeeded. It answers No to a refusal, if ifRefused
// says what one means. Any other failure says nothing of the account.
func (b *Bench) Called(err error, ifRefused string) bool {
	switch {
	case err == nil:
		return true
	case keepitapi.IsNotAsked(err):
		b.conclude(Answer{Verdict: CannotTell, Detail: NotRun, Doubt: NotRun, Cause: err})
	case ifRefused != "" && keepitapi.IsRefusal(err):
		b.conclude(Answer{Verdict: No, Detail: ifRefused, Cause: err, Refused: true})
	default:
		b.conclude(Answer{Verdict: CannotTell, Detail: stepFailed, Doubt: stepFailed, Cause: err})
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
