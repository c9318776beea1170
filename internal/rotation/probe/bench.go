package probe

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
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

const (
	// LongestLife is that of a throwaway token whose end nobody waits for.
	LongestLife = 5 * time.Minute
	// shortestLife keeps a first take-over quick.
	shortestLife = 6 * time.Second
	// expirySlack allows for Keepit's rounding when waiting for a token to end.
	expirySlack = 2 * time.Second
)

var (
	errNotAccepted = problem.Upstreamf("Keepit does not accept a token that it has just made; run selftest")
	errNoTime      = problem.Limitedf("there is no time left to wait for a token")
)

// Token is a throwaway token. It is in the ledger like any other, so the sweep
// deletes it if Clear is never reached.
type Token struct {
	*mint.Minted
	// Known is set once it has signed in.
	Known bool
	Life  grant.Life
}

// Mint has creator make a token, which is blank if that fails. The order's id,
// description and life may be left out.
func (b *Bench) Mint(ctx context.Context, creator keepitapi.Client, o mint.Order, ifRefused string) *Token {
	o.ID, o.Role, o.Account, o.Descr = cmp.Or(o.ID, marker.NewTokenID()), store.EngineRole, b.Account, cmp.Or(o.Descr, b.Purpose)
	o.Life = cmp.Or(o.Life, grant.Life{Span: LongestLife})
	token := &Token{Minted: new(mint.Minted), Life: o.Life}
	if !b.Called(ctx.Err(), "") {
		return token
	}
	if minted, err := b.prober.minter.Mint(ctx, b.Conn, creator, o); b.Called(err, ifRefused) {
		token.Minted, b.tokens, b.Secrets = minted, append(b.tokens, token), append(b.Secrets, minted.Username, minted.Password)
	}
	return token
}

// Working is Mint for a token that must sign in.
func (b *Bench) Working(ctx context.Context, creator keepitapi.Client, g grant.Grant, ifRefused string) *Token {
	token := b.Mint(ctx, creator, mint.Order{Grant: g}, ifRefused)
	if !b.SignsIn(ctx, token, token.IssuedAt) {
		b.Called(errNotAccepted, "")
	}
	return token
}

// SignsIn waits for Keepit to know a token's password, which it took at the given
// time, and learns the lag. There are three tries, as each may count toward a lock-out.
func (b *Bench) SignsIn(ctx context.Context, token *Token, given time.Time) bool {
	for try, pause := range []time.Duration{time.Until(given.Add(b.Lag)), 4 * time.Second, 8 * time.Second} {
		if b.wait(ctx, pause); try > 0 && ctx.Err() == nil {
			b.Lag = time.Since(given)
		}
		if b.Accepts(ctx, token, token.Password) {
			token.Known = true
			return true
		}
	}
	return false
}

// Accepts signs in with a token's name and a password.
func (b *Bench) Accepts(ctx context.Context, token *Token, password string) bool {
	_, err := b.Conn.Client.As(keepitapi.Credentials{Username: token.Username, Password: password}).WhoAmI(ctx)
	return !keepitapi.IsRejection(err) && b.Called(err, "")
}

func (b *Bench) wait(ctx context.Context, d time.Duration) {
	if d > 0 && !pace.Pause(ctx, d) {
		b.Called(errNoTime, "")
	}
}

// Expiring returns a working token that ends soon, by its expires or its
// lifetime. If Keepit is slow to know the first, the second lives longer.
func (b *Bench) Expiring(ctx context.Context, acl string, byDate bool) *Token {
	order := func() grant.Grant {
		span := max(b.Brief, shortestLife+2*b.Lag.Truncate(time.Second))
		if byDate {
			return grant.Grant{ACL: acl, Life: b.ByDate(span)}
		}
		return grant.Grant{ACL: acl, Life: grant.Life{Span: span}}
	}
	first := b.Mint(ctx, b.Conn.Client, mint.Order{Grant: order()}, "")
	if b.SignsIn(ctx, first, first.IssuedAt) && time.Since(first.IssuedAt) < time.Until(b.endOf(first)) {
		return first
	}
	return b.Working(ctx, b.Conn.Client, order(), "")
}

// ByDate returns a life that Keepit's clock ends after about d.
func (b *Bench) ByDate(d time.Duration) grant.Life {
	return grant.Life{Date: time.Now().Add(b.Conn.Client.Skew().Most + d + time.Second).Truncate(time.Second)}
}

func (b *Bench) endOf(token *Token) time.Time {
	return cmp.Or(b.Conn.Client.Skew().Latest(token.Life.Date), token.Life.End(token.IssuedAt))
}

// NewPassword follows the mount's password policy.
func (b *Bench) NewPassword(ctx context.Context) string {
	password, err := b.prober.view.NewPassword(ctx, b.Conn.PasswordPolicy)
	b.Called(err, "")
	b.Secrets = append(b.Secrets, password)
	return password
}

// Update gives a token a password, and the limits of life. Without any, its
// record must stay until it is seen to end, as Keepit may have removed them.
func (b *Bench) Update(ctx context.Context, signer keepitapi.Client, token *Token, password string, life grant.Life, ifRefused string) {
	update := keepitapi.TokenUpdate{Password: password, Expires: instant.Format(life.Date)}
	if life.Span > 0 {
		update.Lifetime = period.HoursMinutesSeconds(life.Span)
	} else if life.Date.IsZero() && ctx.Err() == nil {
		token.EndedBy = time.Time{}
	}
	if b.Called(signer.UpdateToken(ctx, b.Account, token.Username, update), ifRefused) {
		token.Password = password
	}
}

// Works signs in with a token that has worked before, and then with any other
// passwords. The record of one that still works stays until it is deleted, and
// that of one that does not needs no listing to confirm its end.
func (b *Bench) Works(ctx context.Context, token *Token, others ...string) bool {
	works := slices.ContainsFunc(append([]string{token.Password}, others...), func(password string) bool { return b.Accepts(ctx, token, password) })
	if !works && ctx.Err() == nil {
		token.EndedBy = time.Now()
	} else if works && instant.HasPassed(token.EndedBy) {
		token.EndedBy = time.Time{}
	}
	return works
}

// Outlives is Works once Keepit should have expired the token.
func (b *Bench) Outlives(ctx context.Context, token *Token, others ...string) bool {
	b.wait(ctx, time.Until(b.endOf(token).Add(expirySlack)))
	return b.Works(ctx, token, others...)
}

// Deletes reports whether signer can delete a token that has worked. A refusal
// may be the answer to a retry, so a sign-in decides.
func (b *Bench) Deletes(ctx context.Context, signer keepitapi.Client, token *Token, ifRefused string) bool {
	refusal := signer.DeleteToken(ctx, b.Account, token.Username)
	if b.Works(ctx, token) || ctx.Err() != nil {
		b.Called(refusal, ifRefused)
		return false
	}
	b.tokens = slices.DeleteFunc(b.tokens, func(t *Token) bool { return t == token })
	b.prober.minter.DeleteHeldRecord(ctx, &token.Record)
	return true
}

// DeleteTokens deletes the tokens that are left.
func (b *Bench) DeleteTokens() {
	var deletions sync.WaitGroup
	for _, token := range b.tokens {
		deletions.Go(func() { b.prober.minter.DeleteUnusedToken(token.Minted) })
	}
	deletions.Wait()
}
