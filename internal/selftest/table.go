package selftest

import (
	"context"

	"vault-plugin-secrets-keepit/internal/probe"
)

// check is one assumption about Keepit.
type check struct {
	name string
	ask  func(*trial, context.Context) probe.Answer
	// needsToken is set if there is nothing to try unless a token could be created.
	needsToken bool
	// ifFailed is what it means for the operator if the assumption does not hold.
	ifFailed string
}

// shared is a check that rotation goes by too.
func shared(q probe.Question, ifFailed string) check {
	return check{q.Name, func(s *trial, ctx context.Context) probe.Answer { return s.Ask(ctx, q) }, true, ifFailed}
}

// opening makes the sample token, and measures the lag for all the others.
var opening = []check{
	{"create_generated", (*trial).createGenerated, false, "Roles with credential_mode=generated issue no tokens. If Keepit asks for primary credentials, use a login as the root."},
	{"create_assigned", (*trial).createAssigned, false, "Roles with credential_mode=assigned issue no tokens with the default username_template and the mount's password_policy."},
	{"known_at_once", (*trial).knownAtOnce, true, "An application may have to retry its first request with a new token. The engine waits where it has to, and rotations take longer."},
}

// quick follows on the same bench. It ends by deleting the sample.
var quick = []check{
	{"clock", (*trial).clock, false, "Leases that expires limits end by whichever clock is ahead. Check the time on this server."},
	{"role_list", (*trial).roleList, false, "A misspelt acl is found only when a token is requested."},
	{"subaccount_list", (*trial).subaccountList, false, "accounts and allowed_account_ids=* do not work. Name the accounts in each role."},
	{"listing", (*trial).listing, true, "Tokens are not read back, one whose reply was lost stays until it expires, and tidy, rotation and static roles may not work."},
	{"marker_kept", (*trial).markerKept, true, "A token whose reply was lost stays until it expires, and tidy finds no orphans."},
	{"acl_applied", (*trial).aclApplied, true, "Tokens are wider than their role. The engine refuses to hand them out wherever the listing shows it."},
	{"lowest_acl_lists_tokens", (*trial).lowestListsTokens, true, "None for the engine. keepit-mcp cannot look up the rights of a token with this acl."},
	{"long_description", (*trial).longDescription, true, "A token with a long descr is not issued. Keep descriptions short."},
	{"connector_list", (*trial).connectorList, false, "Roles with connectors issue no tokens."},
	{"connector_access", (*trial).connectorAccess, true, "Tokens with this acl cannot reach those connectors, and a role's connectors do not help. Use a higher acl, or open the connectors in Keepit."},
	{"single_use", (*trial).singleUse, true, "A singleuse token works until its lease ends. Do not rely on singleuse."},
	{"password_change", (*trial).passwordChange, true, "Static roles do not work, and the root can be rotated only by replacement."},
	{"update_keeps_lifetime", (*trial).updateKeepsLifetime, true, "None for the engine, which sends the lifetime again. Any other tool that changes a token must do so too."},
	{"delete", (*trial).delete, true, "Revoking a lease fails, and its token works until it expires. Keep lifetimes short."},
}

// timed are series that run beside quick, each on its own bench, the slowest first.
var timed = [][]check{
	{
		shared(probe.ChildTokens, "The root is rotated in place, which does not renew its expiry."),
		shared(probe.DeletesMaker, "The root is rotated in place, which does not renew its expiry."),
		shared(probe.NoCascade, "The root is rotated in place, and deleting it at Keepit ends every leased token."),
		shared(probe.OutlivesMaker, "Leased tokens end when the root expires, and rotation cannot renew it. Use a root without an expiry."),
	},
	{shared(probe.UpdateKeepsStart, "A static role is refused for a token that has a lifetime.")},
	{shared(probe.UpdateKeepsExpires, "If listing_shows_expires fails too, static roles are refused. Otherwise none, as the engine sends expires again.")},
	{{"lifetime_fixed", (*trial).lifetimeFixed, true, "A token that stays in use ends only when Vault revokes it. Give roles an expires as a backstop."}},
	{{"earlier_limit_wins", (*trial).earlierLimitWins, true, "A root or static token that has both limits may work past the end that status shows. Give it one."}},
	{{"lifetime_applied", expires("lifetime"), true, "Only Vault's revocation ends a token. The engine refuses to hand one out wherever the listing shows it."}},
	{{"expires_applied", expires("expires"), true, "Only Vault's revocation ends a token that expires limits. Use lifetime."}},
	{{"self_update", (*trial).selfUpdate, true, "The root cannot be rotated in place."}},
	{shared(probe.ListsExpires, "Tokens that expires limits cannot be read back, and the end of such a root or static token is not known. Use lifetime.")},
}
