package probe

import (
	"cmp"
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

const (
	// shortestLife keeps the first take-over of a static role's token quick.
	shortestLife = 6 * time.Second
	// expirySlack allows for Keepit's rounding when waiting for a token to end.
	expirySlack = 2 * time.Second
)

// Limit is the element of a create that tells Keepit when a token ends.
type Limit string

// The two limits.
const (
	ByLifetime Limit = "lifetime"
	ByExpires  Limit = "expires"
)

// MintShortLived returns a token that has signed in and ends soon, with time left for one more
// call. If Keepit is slow to know the first that it makes, it makes a second that lives longer.
func (b *Bench) MintShortLived(ctx context.Context, acl string, limit Limit) *Token {
	const calls = 3
	hasTimeLeft := func(token *Token) bool {
		return time.Until(token.ExpiresAt) > b.callTime()+expirySlack
	}
	token := b.Mint(ctx, b.Conn.Client, mint.Order{Grant: b.shortGrant(acl, limit, calls)}, "")
	if !b.SignsIn(ctx, token, token.IssuedAt) || !hasTimeLeft(token) {
		token = b.MintWorking(ctx, b.Conn.Client, b.shortGrant(acl, limit, calls), "")
	}
	token.LifeFrom = time.Now() // A lifetime may count from the last use.
	return token
}

// MintUnused returns a token that ends soon and has not signed in. So its first sign-in
// shows whether it exists, and no use has moved the start of its lifetime.
func (b *Bench) MintUnused(ctx context.Context, limit Limit) *Token {
	// A call at two thirds of its life must arrive in time, although its create was slow as well.
	const calls = 6
	if !b.LagMeasured {
		b.MintWorking(ctx, b.Conn.Client, grant.Grant{ACL: b.ACL}, "")
	}
	return b.Mint(ctx, b.Conn.Client, mint.Order{Grant: b.shortGrant(b.ACL, limit, calls)}, "")
}

// shortGrant returns the grant for a token that lives long enough for Keepit's lag and for some calls.
func (b *Bench) shortGrant(acl string, limit Limit, calls int) grant.Grant {
	forCalls := (2*expirySlack + time.Duration(calls)*b.callTime()).Round(time.Second)
	span := max(b.ShortLife, max(shortestLife, forCalls)+2*b.Lag.Truncate(time.Second))
	if limit == ByExpires {
		return grant.Grant{ACL: acl, Life: b.ExpiresIn(span)}
	}
	return grant.Grant{ACL: acl, Life: grant.Life{Span: span}}
}

// ExpiresIn returns a life with an expires that Keepit's clock reaches after about d.
func (b *Bench) ExpiresIn(d time.Duration) grant.Life {
	return grant.Life{Date: time.Now().Add(b.Conn.Client.Skew().Most + d + time.Second).Truncate(time.Second)}
}

// endOf returns when, by this server's clock, Keepit should have expired a token.
func (b *Bench) endOf(token *Token) time.Time {
	return cmp.Or(b.Conn.Client.Skew().Latest(token.Life.Date), token.Life.End(token.LifeFrom))
}

// AwaitEnd waits until Keepit should have expired a token.
func (b *Bench) AwaitEnd(ctx context.Context, token *Token) {
	b.wait(ctx, time.Until(b.endOf(token).Add(expirySlack)))
}

// Outlives is Exists once Keepit should have expired the token.
func (b *Bench) Outlives(ctx context.Context, token *Token, others ...string) bool {
	b.AwaitEnd(ctx, token)
	return b.Exists(ctx, token, others...)
}

// EndsDespite requires that a token ends on time although touch, two thirds into its
// lifetime, might lengthen that. The answer is No only if a token that was left alone ends.
func (b *Bench) EndsDespite(ctx context.Context, limit Limit, touch func(*Token), otherwise string) {
	control := b.MintUnused(ctx, limit)
	subject := b.MintUnused(ctx, limit)
	b.AwaitKnown(ctx, subject)
	b.wait(ctx, time.Until(subject.IssuedAt.Add(subject.Life.Span*2/3)))
	touchedAt := time.Now()
	formerPassword := subject.Password
	touch(subject)
	hasSignedIn := len(subject.usedPasswords) > 0

	// Either password may be in effect, and one rejection is too little to go by.
	if b.Outlives(ctx, subject, formerPassword, subject.Password) {
		b.Assume(!b.Outlives(ctx, control), "a token that was left alone was not seen to expire either")
		if hasSignedIn {
			// A listing has shown the subject, which means nothing if it keeps expired tokens too.
			b.Assume(b.findInListing(ctx, control) != present, unprovenDetail)
		}
		b.Require(false, otherwise)
	}
	inTime := limit == ByExpires || time.Since(touchedAt) < subject.Life.Span-time.Second
	b.assumeInTime(inTime, "Keepit was so slow that a lifetime which had started again would be over as well")
}
