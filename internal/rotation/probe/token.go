package probe

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// LongestLife is that of a throwaway token whose end nobody waits for.
const LongestLife = 5 * time.Minute

var errNotAccepted = problem.Upstreamf("Keepit does not accept a token that it has just made; run selftest")

// Token is a throwaway token. It is in the ledger like any other, so the sweep
// deletes it if DeleteTokens is never reached.
type Token struct {
	*mint.Minted
	// Known is set once it has signed in.
	Known bool
	Life  grant.Life
}

// LikeRoot is the grant for a token that must manage tokens. Its password never leaves the plugin.
func (b *Bench) LikeRoot() grant.Grant { return grant.Grant{ACL: b.Conn.Root.Role()} }

// As returns a client that signs as a throwaway token.
func (b *Bench) As(token *Token) keepitapi.Client { return b.Conn.Client.As(token.Credentials()) }

// Mint has creator make a token, which is blank if that fails. The order's id,
// description and life may be left out.
func (b *Bench) Mint(ctx context.Context, creator keepitapi.Client, order mint.Order, ifRefused string) *Token {
	order.ID = cmp.Or(order.ID, marker.NewTokenID())
	order.Role = store.EngineRole
	order.Account = b.Account
	order.Descr = cmp.Or(order.Descr, b.Purpose)
	order.Life = cmp.Or(order.Life, grant.Life{Span: LongestLife})

	token := &Token{Minted: new(mint.Minted), Life: order.Life}
	if !b.Called(ctx.Err(), "") {
		return token
	}
	minted, err := b.prober.minter.Mint(ctx, b.Conn, creator, order)
	if b.Called(err, ifRefused) {
		token.Minted = minted
		b.tokens = append(b.tokens, token)
		b.Secrets = append(b.Secrets, minted.Username, minted.Password)
	}
	return token
}

// MintWorking is Mint for a token that must sign in.
func (b *Bench) MintWorking(ctx context.Context, creator keepitapi.Client, g grant.Grant, ifRefused string) *Token {
	token := b.Mint(ctx, creator, mint.Order{Grant: g}, ifRefused)
	if !b.SignsIn(ctx, token, token.IssuedAt) {
		b.Called(errNotAccepted, "")
	}
	return token
}

// NewPassword follows the mount's password policy.
func (b *Bench) NewPassword(ctx context.Context) string {
	password, err := b.prober.view.NewPassword(ctx, b.Conn.PasswordPolicy)
	b.Called(err, "")
	b.Secrets = append(b.Secrets, password)
	return password
}

// Change is what an update sends. Its Life may be empty.
type Change struct {
	Password string
	Life     grant.Life
}

// Update has signer change a token.
func (b *Bench) Update(ctx context.Context, signer keepitapi.Client, token *Token, change Change, ifRefused string) {
	update := keepitapi.TokenUpdate{Password: change.Password, Expires: instant.Format(change.Life.Date)}
	if change.Life.Span > 0 {
		update.Lifetime = period.HoursMinutesSeconds(change.Life.Span)
	} else if change.Life.Date.IsZero() && ctx.Err() == nil {
		// Keepit may remove the limits that are left out, so the record must stay until the token is seen to end.
		token.EndedBy = time.Time{}
	}
	err := signer.UpdateToken(ctx, b.Account, token.Username, update)
	if b.Called(err, ifRefused) {
		token.Password = change.Password
	}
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

// DeleteTokens deletes the bench's tokens that are left at Keepit.
func (b *Bench) DeleteTokens() {
	var deletions sync.WaitGroup
	for _, token := range b.tokens {
		deletions.Go(func() { b.prober.minter.DeleteUnusedToken(token.Minted) })
	}
	deletions.Wait()
}
