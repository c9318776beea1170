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

// MintShortLived returns a working token that ends soon. If Keepit is slow to
// know the first that it makes, it makes a second that lives longer.
func (b *Bench) MintShortLived(ctx context.Context, acl string, limit Limit) *Token {
	first := b.Mint(ctx, b.Conn.Client, mint.Order{Grant: b.shortGrant(acl, limit)}, "")
	if b.SignsIn(ctx, first, first.IssuedAt) && time.Since(first.IssuedAt) < time.Until(b.endOf(first)) {
		return first
	}
	return b.MintWorking(ctx, b.Conn.Client, b.shortGrant(acl, limit), "")
}

func (b *Bench) shortGrant(acl string, limit Limit) grant.Grant {
	span := max(b.ShortLife, shortestLife+2*b.Lag.Truncate(time.Second))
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
	return cmp.Or(b.Conn.Client.Skew().Latest(token.Life.Date), token.Life.End(token.IssuedAt))
}

// Outlives is Works once Keepit should have expired the token.
func (b *Bench) Outlives(ctx context.Context, token *Token, others ...string) bool {
	b.wait(ctx, time.Until(b.endOf(token).Add(expirySlack)))
	return b.Works(ctx, token, others...)
}

// EndsDespite requires that a token ends on time although touch, two thirds into its
// lifetime, might lengthen that. The answer is No only if a token that was left alone ends.
func (b *Bench) EndsDespite(ctx context.Context, limit Limit, touch func(*Token), otherwise string) {
	control := b.MintShortLived(ctx, b.ACL, limit)
	subject := b.MintShortLived(ctx, b.ACL, limit)
	b.wait(ctx, time.Until(subject.IssuedAt.Add(subject.Life.Span*2/3)))
	touchedAt := time.Now()
	formerPassword := subject.Password
	touch(subject)

	// Either password may be in effect, and one rejection is too little to go by.
	if b.Outlives(ctx, subject, formerPassword, subject.Password) {
		b.Assume(!b.Outlives(ctx, control), "a token that was left alone was not seen to expire either")
		b.Require(false, otherwise)
	}
	inTime := limit == ByExpires || time.Since(touchedAt) < subject.Life.Span-time.Second
	b.Assume(inTime, "Keepit was so slow that a lifetime which had started again would be over as well")
}
