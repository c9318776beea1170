package probe

import (
	"cmp"
	"context"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/connection"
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
	// SignsInTo is the account that Keepit named when it last signed in.
	SignsInTo string
	// Deleted is set once it was seen to be deleted, and has no record any more.
	Deleted bool
	Life    grant.Life
	// LifeFrom is the latest moment from which Keepit is expected to count its lifetime.
	LifeFrom time.Time

	// usedPasswords may have signed in, so Keepit may remember them.
	usedPasswords []string
}

// LikeRoot is the grant for a token that must manage tokens. Its password never leaves the plugin.
func (b *Bench) LikeRoot() grant.Grant { return grant.Grant{ACL: b.Conn.Root.Role()} }

// As returns a client that signs as a throwaway token.
func (b *Bench) As(token *Token) keepitapi.Client {
	token.usedPasswords = append(token.usedPasswords, token.Password)
	return b.Conn.Client.As(token.Credentials())
}

// Mint has creator make a token, which is blank if that fails. The order's id,
// description and life may be left out.
func (b *Bench) Mint(ctx context.Context, creator keepitapi.Client, order mint.Order, ifRefused string) *Token {
	order.ID = cmp.Or(order.ID, marker.NewTokenID())
	order.Role = store.EngineRole
	order.Account = b.Account
	order.Descr = cmp.Or(order.Descr, b.Purpose)
	order.Life = cmp.Or(order.Life, grant.Life{Span: LongestLife})

	token := &Token{Minted: new(mint.Minted), Life: order.Life}
	if b.AssignsNames && order.Assigned.Username == "" {
		order.Assigned = b.NewCredentials(ctx, order.ID)
	}
	if ctx.Err() != nil {
		b.Called(errNoTime, "")
		return token
	}
	ctx, cancel := b.withGrace(ctx)
	defer cancel()
	askedAt := time.Now()
	minted, err := b.prober.minter.Mint(ctx, b.Conn, creator, order)
	if b.Called(err, ifRefused) {
		token.Minted = minted
		token.LifeFrom = minted.IssuedAt
		b.CreateTime = time.Since(askedAt)
		b.tokens = append(b.tokens, token)
		b.Secrets = append(b.Secrets, minted.Username, minted.Password)
	}
	return token
}

// withGrace returns a context that outlasts a cancellation of ctx for a moment. A create that
// is under way then gets its reply, so its token can be deleted at once and need not be looked for.
func (b *Bench) withGrace(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline, _ := ctx.Deadline() // Every try has one.
	patient, cancel := context.WithDeadline(context.WithoutCancel(ctx), deadline)
	go func() {
		defer cancel()
		select {
		case <-patient.Done():
			return
		case <-ctx.Done():
		}
		select {
		case <-patient.Done():
		case <-b.prober.lifetime.Done():
		case <-time.After(b.Conn.Patience(connection.SideQuestion)):
		}
	}()
	return patient, cancel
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

// NewCredentials returns those that a role with the default username_template would assign to a token.
func (b *Bench) NewCredentials(ctx context.Context, tokenID string) keepitapi.Credentials {
	name, err := grant.NameToken(new(store.Role), nametemplate.Data{RoleName: "selftest", TokenID: tokenID})
	b.Called(err, "")
	return keepitapi.Credentials{Username: name, Password: b.NewPassword(ctx)}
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

// DeleteTokens deletes the bench's tokens that are left at Keepit.
func (b *Bench) DeleteTokens() {
	// These may have ended with their maker, or may be about to.
	for _, token := range []*Token{b.child, b.witness} {
		if token != nil && time.Since(token.IssuedAt) >= b.Lag {
			token.ExpectGone()
		}
	}
	var deletions sync.WaitGroup
	for _, token := range b.tokens {
		if !token.Deleted {
			deletions.Go(func() { b.prober.minter.DeleteUnusedToken(token.Minted) })
		}
	}
	deletions.Wait()
}
