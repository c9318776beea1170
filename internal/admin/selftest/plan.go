package selftest

import (
	"context"
	"slices"

	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

// check is one assumption about Keepit.
type check struct {
	name string
	ask  func(*trial, context.Context) probe.Answer
	// ifFailed is what it means for the operator if the assumption does not hold.
	ifFailed string
}

// own is a check of the self-test alone. Its steps return the detail of a pass.
func own(name string, steps func(*trial, context.Context) string, ifFailed string) check {
	ask := func(t *trial, ctx context.Context) probe.Answer {
		return t.Try(ctx, func(ctx context.Context) string { return steps(t, ctx) })
	}
	return check{name: name, ask: ask, ifFailed: ifFailed}
}

// shared is a check that rotation goes by too.
func shared(q probe.Question, ifFailed string) check {
	ask := func(t *trial, ctx context.Context) probe.Answer { return t.Ask(ctx, q) }
	return check{name: q.Name, ask: ask, ifFailed: ifFailed}
}

// opening makes the sample token, and measures the lag for all the other checks.
var opening = []check{
	own("clock", (*trial).clock,
		"Leases that expires limits end by whichever clock is ahead. Check the time on this server."),
	own("role_list", (*trial).roleList,
		"A misspelt acl is found only when a token is requested."),
	own("subaccount_list", (*trial).subaccountList,
		"accounts and allowed_account_ids=* do not work. Name the accounts in each role."),
	own("connector_list", (*trial).connectorList,
		"Roles with connectors issue no tokens."),
	own("create_generated", (*trial).createGenerated,
		"Roles with credential_mode=generated issue no tokens. "+
			"If Keepit asks for primary credentials, use a login as the root."),
	own("create_assigned", (*trial).createAssigned,
		"Roles with credential_mode=assigned issue no tokens "+
			"with the default username_template and the mount's password_policy."),
}

// later are the series that run side by side after the opening, the slowest first.
var later = [][]check{
	{
		own("known_at_once", (*trial).knownAtOnce,
			"An application may have to retry its first request with a new token. "+
				"The engine waits where it has to, and rotations take longer."),
		own("listing", (*trial).listing,
			"Tokens are not read back, one whose reply was lost stays until it expires, "+
				"and tidy, rotation and static roles may not work."),
		own("marker_kept", (*trial).markerKept,
			"A token whose reply was lost stays until it expires, and tidy finds no orphans."),
		own("acl_applied", (*trial).aclApplied,
			"Tokens are wider than their role. The engine refuses to hand them out wherever the listing shows it."),
		own("lowest_acl_lists_tokens", (*trial).lowestListsTokens,
			"None for the engine. keepit-mcp cannot look up the rights of a token with this acl."),
		own("long_description", (*trial).longDescription,
			"A token with a long descr is not issued. Keep descriptions short."),
		own("connector_access", (*trial).connectorAccess,
			"Tokens with this acl cannot reach those connectors, and a role's connectors do not help. "+
				"Use a higher acl, or open the connectors in Keepit."),
		own("single_use", (*trial).singleUse,
			"A singleuse token works until its lease ends. Do not rely on singleuse."),
		own("password_change", (*trial).passwordChange,
			"Static roles do not work, and the root can be rotated only by replacement."),
		own("update_keeps_lifetime", (*trial).updateKeepsLifetime,
			"None for the engine, which sends the lifetime again. Any other tool that changes a token must do so too."),
		own("delete", (*trial).delete,
			"Revoking a lease fails, and its token works until it expires. Keep lifetimes short."),
	},
	{
		shared(probe.ChildTokens, "The root is rotated in place, which does not renew its expiry."),
		shared(probe.DeletesMaker, "The root is rotated in place, which does not renew its expiry."),
		shared(probe.NoCascade, "The root is rotated in place, and deleting it at Keepit ends every leased token."),
		shared(probe.OutlivesMaker,
			"Leased tokens end when the root expires, and rotation cannot renew it. Use a root without an expiry."),
	},
	{shared(probe.UpdateKeepsStart,
		"A static role is refused for a token that has a lifetime.")},
	{shared(probe.UpdateKeepsExpires,
		"If listing_shows_expires fails too, static roles are refused. "+
			"Otherwise none, as the engine sends expires again.")},
	{own("lifetime_fixed", (*trial).lifetimeFixed,
		"A token that stays in use ends only when Vault revokes it. Give roles an expires as a backstop.")},
	{own("earlier_limit_wins", (*trial).earlierLimitWins,
		"A root or static token that has both limits may work past the end that status shows. Give it one.")},
	{own("lifetime_applied", limitApplied(probe.ByLifetime),
		"Only Vault's revocation ends a token. The engine refuses to hand one out wherever the listing shows it.")},
	{own("expires_applied", limitApplied(probe.ByExpires),
		"Only Vault's revocation ends a token that expires limits. Use lifetime.")},
	{own("self_update", (*trial).selfUpdate,
		"The root cannot be rotated in place.")},
	{shared(probe.ListsExpires,
		"Tokens that expires limits cannot be read back, "+
			"and the end of such a root or static token is not known. Use lifetime.")},
}

// Checks returns the names of all checks, in their order.
func Checks() (names []string) {
	for _, c := range slices.Concat(opening, slices.Concat(later...)) {
		names = append(names, c.name)
	}
	return names
}
