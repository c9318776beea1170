package selftest

import (
	"context"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// These checks are about the ways in which a token ends: its one use, its deletion and its limits.

func (t *trial) singleUse(ctx context.Context) string {
	token := t.Mint(ctx, t.Conn.Client, mint.Order{Grant: grant.Grant{ACL: t.ACL, SingleUse: true}}, refused)
	t.Require(t.SignsIn(ctx, token, token.IssuedAt), "a single-use token does not work even once")
	t.Require(!t.Works(ctx, token), "a single-use token worked twice")
	return "a single-use token worked once"
}

// delete relies on Keepit's generated names, which nearly always need escaping in a URL.
func (t *trial) delete(ctx context.Context) string {
	t.Assume(t.Works(ctx, t.sample), "the token did not sign in before it was deleted")
	t.Require(t.Deletes(ctx, t.Conn.Client, t.sample, refused), "a deleted token still works")
	if keepitapi.EscapeName(t.sample.Username) == t.sample.Username {
		return "a deleted token is rejected, though its name needed no escaping"
	}
	return "a deleted token is rejected"
}

// limitApplied returns the steps that check whether a limit ends a token.
func limitApplied(limit probe.Limit) func(*trial, context.Context) string {
	return func(t *trial, ctx context.Context) string {
		token := t.MintShortLived(ctx, t.ACL, limit)
		t.Require(!t.Outlives(ctx, token), "a token still works after its "+string(limit))
		// This call is for the report alone, which then shows how Keepit answers the delete of an expired token.
		_ = t.Conn.Client.DeleteToken(ctx, t.Account, token.Username)
		return "a token stopped working at its " + string(limit)
	}
}

func (t *trial) lifetimeFixed(ctx context.Context) string {
	use := func(token *probe.Token) { t.Assume(t.Works(ctx, token), "a token did not sign in during its lifetime") }
	t.EndsDespite(ctx, probe.ByLifetime, use, "a token that was used still works after its lifetime")
	return "a token stopped working at its lifetime, although it was used"
}

// earlierLimitWins gives two tokens the other limit as well, with a later end. It does
// so by an update, which is the only call in which the engine sends both.
func (t *trial) earlierLimitWins(ctx context.Context) string {
	byLifetime := t.MintShortLived(ctx, t.ACL, probe.ByLifetime)
	byExpires := t.MintShortLived(ctx, t.ACL, probe.ByExpires)
	laterExpires := grant.Life{Span: byLifetime.Life.Span, Date: t.ExpiresIn(probe.LongestLife).Date}
	t.Update(ctx, t.Conn.Client, byLifetime, probe.Change{Password: byLifetime.Password, Life: laterExpires}, "")
	longerLifetime := grant.Life{Span: probe.LongestLife, Date: byExpires.Life.Date}
	t.Update(ctx, t.Conn.Client, byExpires, probe.Change{Password: byExpires.Password, Life: longerLifetime}, "")

	t.Require(!t.Outlives(ctx, byLifetime), "a token that has a later expires works past its lifetime")
	t.Require(!t.Outlives(ctx, byExpires), "a token that has a longer lifetime works past its expires")
	return "a token with a lifetime and an expires ends at the earlier"
}
