package probe

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

const (
	// LongestLife is that of a throwaway token whose end nobody waits for.
	LongestLife = 5 * time.Minute

	// shortestLife keeps a first take-over quick.
	shortestLife = 6 * time.Second
	// expirySlack allows for Keepit's rounding when waiting for a token to end.
	expirySlack = 2 * time.Second
)

var (
	// ErrNotAccepted is a new token or password that never signed in.
	ErrNotAccepted = problem.Upstreamf("Keepit does not accept credentials that it has just taken; run selftest")
	errNoTime      = problem.Limitedf("there is no time left to wait for a token")

	// lagPauses come before the sign-ins of new credentials. There are three, as each may count toward a lock-out.
	lagPauses = []time.Duration{0, 4 * time.Second, 8 * time.Second}
)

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

// Bench makes throwaway tokens, for one goroutine. They are in the ledger like
// any other, so the sweep deletes them if Clear is never reached.
type Bench struct {
	Setting
	// Secrets are the names and passwords that its tokens have had.
	Secrets []string

	prober       *Prober
	tokens       []*Token
	maker, child *Token
	standing     Answer
}

// Token is a throwaway token.
type Token struct {
	*mint.Minted
	life grant.Life
}

// NewBench returns a Bench, which the caller must clear.
func (p *Prober) NewBench(s Setting) *Bench { return &Bench{Setting: s, prober: p} }

// Mint has creator make a throwaway token. Its id, description and life may be left out.
func (b *Bench) Mint(ctx context.Context, creator keepitapi.Client, o mint.Order) (*Token, error) {
	o.ID, o.Role, o.Account, o.Descr = cmp.Or(o.ID, marker.NewTokenID()), ledger.EngineRole, b.Account, cmp.Or(o.Descr, b.Purpose)
	o.Life = cmp.Or(o.Life, grant.Life{Span: LongestLife})
	minted, err := b.prober.minter.Mint(ctx, b.Conn, creator, o)
	if err != nil {
		return nil, err
	}
	token := &Token{minted, o.Life}
	b.tokens, b.Secrets = append(b.tokens, token), append(b.Secrets, token.Username, token.Password)
	return token, nil
}

// Working is Mint for a token that has been seen to sign in.
func (b *Bench) Working(ctx context.Context, creator keepitapi.Client, g grant.Grant) (*Token, error) {
	token, err := b.Mint(ctx, creator, mint.Order{Grant: g})
	if err != nil {
		return nil, err
	}
	return token, b.AwaitSignIn(ctx, token.Credentials(), token.IssuedAt)
}

// AwaitSignIn waits for Keepit to know credentials that it took at the given time.
func (b *Bench) AwaitSignIn(ctx context.Context, who keepitapi.Credentials, given time.Time) error {
	pace.PauseUntil(ctx, given.Add(b.Lag))
	for _, pause := range lagPauses {
		if !pace.Pause(ctx, pause) {
			return errNoTime
		}
		if pause > 0 {
			b.Lag = time.Since(given)
		}
		if works, err := b.Conn.Client.Accepts(ctx, who); works || err != nil {
			return err
		}
	}
	return ErrNotAccepted
}

// AwaitSignIn is a bench's, for a new token that is no throwaway.
func AwaitSignIn(ctx context.Context, conn *connection.Conn, who keepitapi.Credentials) error {
	return (&Bench{Setting: Setting{Conn: conn}}).AwaitSignIn(ctx, who, time.Now())
}

// Expiring returns a working token that ends soon, by its expires or its
// lifetime. If Keepit is slow to know the first, the second lives longer.
func (b *Bench) Expiring(ctx context.Context, acl string, byDate bool) (token *Token, err error) {
	for range 2 {
		span := max(b.Brief, shortestLife+2*b.Lag.Truncate(time.Second))
		g := grant.Grant{ACL: acl, Life: grant.Life{Span: span}}
		if byDate {
			g.Life = b.ByDate(span)
		}
		token, err = b.Working(ctx, b.Conn.Client, g)
		if tooLate := errors.Is(err, ErrNotAccepted) || (err == nil && time.Since(token.IssuedAt) >= span/2); !tooLate {
			break
		}
	}
	return token, err
}

// ByDate returns a life that Keepit's clock ends after about d.
func (b *Bench) ByDate(d time.Duration) grant.Life {
	return grant.Life{Date: time.Now().Add(b.Conn.Client.Skew().Most + d + time.Second).Truncate(time.Second)}
}

// NewPassword follows the mount's password policy.
func (b *Bench) NewPassword(ctx context.Context) (string, error) {
	password, err := b.prober.passwords.New(ctx, b.Conn.PasswordPolicy)
	b.Secrets = append(b.Secrets, password)
	return password, err
}

// Update gives a token a new password, with these limits.
func (b *Bench) Update(ctx context.Context, signer keepitapi.Client, token *Token, update keepitapi.TokenUpdate) (err error) {
	if update.Password, err = b.NewPassword(ctx); err != nil {
		return err
	}
	if update.Lifetime+update.Expires == "" {
		token.EndedBy = time.Time{} // Its record must stay for as long as it may have no end.
	}
	if err = signer.UpdateToken(ctx, b.Account, token.Username, update); err == nil {
		token.Password = update.Password
	}
	return err
}

// Works signs in with a token that has worked before, and then with any other
// passwords. The record of one that still works stays until it is deleted, and
// that of one that does not needs no listing to confirm its end.
func (b *Bench) Works(ctx context.Context, token *Token, others ...string) (works bool, err error) {
	for _, password := range append([]string{token.Password}, others...) {
		works, err = b.Conn.Client.Accepts(ctx, keepitapi.Credentials{Username: token.Username, Password: password})
		if works || err != nil {
			if instant.HasPassed(token.EndedBy) {
				token.EndedBy = time.Time{}
			}
			return works, err
		}
	}
	token.EndedBy = time.Now()
	return false, nil
}

// Outlives is Works once Keepit should have expired the token.
func (b *Bench) Outlives(ctx context.Context, token *Token, others ...string) (bool, error) {
	end := cmp.Or(b.Conn.Client.Skew().Latest(token.life.Date), token.life.End(token.IssuedAt))
	if !pace.PauseUntil(ctx, end.Add(expirySlack)) {
		return false, errNoTime
	}
	return b.Works(ctx, token, others...)
}

// Deletes says whether signer can delete a token that has worked. A refusal may
// be the answer to a retry, so a sign-in decides.
func (b *Bench) Deletes(ctx context.Context, signer keepitapi.Client, token *Token, ifSo, ifRefused string) Answer {
	refusal := signer.DeleteToken(ctx, b.Account, token.Username)
	works, err := b.Works(ctx, token)
	if works && refusal != nil {
		return Failed(ifRefused, refusal)
	}
	if !works && err == nil {
		b.tokens = slices.DeleteFunc(b.tokens, func(t *Token) bool { return t == token })
		b.prober.minter.Withdraw(ctx, &token.Record)
	}
	return Seen(!works, err, ifSo, "a deleted token still works")
}

// Clear deletes the tokens that are left.
func (b *Bench) Clear() {
	var deletions sync.WaitGroup
	for _, token := range b.tokens {
		deletions.Go(func() { b.prober.minter.Discard(token.Minted) })
	}
	deletions.Wait()
	b.tokens = nil
}
