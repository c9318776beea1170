package probe

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// longestTry bounds a question, which may outlast a caller who gives up.
const longestTry = 2 * time.Minute

// Setting says where a bench's tokens are made, and how.
type Setting struct {
	Conn             *connection.Conn
	Account, Purpose string
	// ACL is for tokens that need no rights.
	ACL string
	// Brief is the life of a token whose end is waited for, unless the lag needs more.
	Brief time.Duration
	// Lag is how long Keepit has been seen to take to know a new token.
	Lag time.Duration
}

// Bench tries one thing at a time on throwaway tokens. The first step that goes
// wrong gives the answer and ends the context, so that later steps do nothing.
type Bench struct {
	Setting
	// Secrets are the names and passwords that its tokens have had.
	Secrets []string

	prober           *Prober
	tokens           []*Token
	maker, child     *Token
	answer, standing Answer
	stop             context.CancelFunc
}

// NewBench returns a Bench, which the caller must clear.
func (p *Prober) NewBench(s Setting) *Bench { return &Bench{Setting: s, prober: p} }

// Try runs steps, which return the detail of a yes.
func (b *Bench) Try(ctx context.Context, steps func(context.Context) string) Answer {
	ctx, b.stop = context.WithTimeout(ctx, longestTry)
	b.answer = Answer{}
	b.settle(Answer{Verdict: Yes, Detail: steps(ctx)})
	return b.answer
}

func (b *Bench) settle(a Answer) {
	a.at = time.Now()
	if b.stop(); b.answer.at.IsZero() {
		b.answer = a
	}
}

// Require answers no unless something was seen to hold.
func (b *Bench) Require(holds bool, otherwise string) {
	if !holds {
		b.settle(Answer{Verdict: No, Detail: otherwise})
	}
}

// Assume answers that it cannot tell unless something holds.
func (b *Bench) Assume(holds bool, otherwise string) {
	if !holds {
		b.settle(Answer{Detail: otherwise})
	}
}

// Called answers no to a refusal, if ifRefused says what one means. Any other
// failure says nothing of the account. It reports whether the call succeeded.
func (b *Bench) Called(err error, ifRefused string) bool {
	if ifRefused != "" && keepitapi.IsRefusal(err) {
		b.settle(Answer{Verdict: No, Detail: ifRefused, Cause: err, Refused: true})
	} else if err != nil {
		b.settle(Answer{Detail: "a step failed", Cause: err})
	}
	return err == nil
}

// Ask asks a question afresh. A firm answer is remembered, unless an earlier
// one on this bench was not yes: then that one stands for it.
func (b *Bench) Ask(ctx context.Context, q Question) Answer {
	a := b.Try(ctx, func(ctx context.Context) string { return q.ask(b, ctx) })
	if a.Verdict == CannotTell {
		a.Detail = "whether " + q.whether + " could not be tried: " + a.Detail
	}
	if b.standing.at.IsZero() || b.standing.Verdict == Yes {
		b.standing = a
	}
	if b.standing.isFirm() {
		b.prober.answers.Put(key{b.Conn.Key(), b.Account, q.Name}, b.standing, a.at)
	}
	return a
}
