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
	// feature is what does not work if the assumption does not hold. Several checks may share one.
	feature string
	// ifFailed says in full what that means for the operator.
	ifFailed string
}

// own is a check of the self-test alone. Its steps return the detail of a pass.
func own(name string, steps func(*trial, context.Context) string, feature, ifFailed string) check {
	ask := func(t *trial, ctx context.Context) probe.Answer {
		return t.Try(ctx, func(ctx context.Context) string { return steps(t, ctx) })
	}
	return check{name: name, ask: ask, feature: feature, ifFailed: ifFailed}
}

// shared is a check that rotation goes by too.
func shared(q probe.Question, feature, ifFailed string) check {
	ask := func(t *trial, ctx context.Context) probe.Answer { return t.Ask(ctx, q) }
	return check{name: q.Name, ask: ask, feature: feature, ifFailed: ifFailed}
}

// The checks that the outcome and the next step go by.
const (
	createGenerated = "create_generated"
	createAssigned  = "create_assigned"
	listing         = "listing"
	aclApplied      = "acl_applied"
	accountApplied  = "account_applied"
	deletion        = "delete"
	endsAtOnce      = "ends_at_once"
	lifetimeApplied = "lifetime_applied"
)

// Features that several checks share.
const (
	readBack    = "the read-back, which checks a new token's acl and expiry"
	replacement = "rotating the root credential by replacing it"
	connectors  = "roles that grant connectors"
	expires     = "roles that set expires"
)

// reading are the checks that change nothing at Keepit.
var reading = []check{
	own("clock", (*trial).clock, "agreement of Keepit's clock with this machine's",
		"A lease whose token has an expires ends by whichever clock is ahead. Check the time on this server."),
	own("role_list", (*trial).roleList, "checking the spelling of an acl",
		"A misspelt acl is found only when a token is requested."),
	own("subaccount_list", (*trial).subaccountList, "listing subaccounts",
		"accounts and allowed_account_ids=* do not work. Name the accounts in each role."),
	own("connector_list", (*trial).connectorList, connectors,
		"Roles with connectors issue no tokens."),
}

const withoutListing = "Tokens are not read back, a token stays until it expires if Keepit's reply to its " +
	"creation is lost, and tidy, rotation and static roles may not work."

// readOnly is all that a read-only run does.
var readOnly = slices.Concat(reading, []check{own(listing, (*trial).listingHasRoot, readBack, withoutListing)})

// opening makes the sample token, and measures the lag for all the other checks.
var opening = slices.Concat(reading, []check{
	own(createGenerated, (*trial).createGenerated, "roles with credential_mode=generated, the default",
		"Roles with credential_mode=generated issue no tokens. "+
			"If Keepit asks for primary credentials, use a login as the root credential."),
	own(createAssigned, (*trial).createAssigned, "roles with credential_mode=assigned",
		"Roles with credential_mode=assigned issue no tokens "+
			"with the default username_template and the mount's password_policy."),
})

// series are checks that are made in order, on one bench.
type series struct {
	checks []check
	// needsRootsRole is set if it makes tokens with the root's role. It then runs in the root's own account.
	needsRootsRole bool
}

func inOrder(checks ...check) series { return series{checks: checks} }

func withRootsRole(checks ...check) series { return series{checks: checks, needsRootsRole: true} }

// later are the series that run side by side after the opening. Those that decide
// the outcome start first, as a slow Keepit may leave no time for the others.
var later = []series{
	inOrder(
		own("known_at_once", (*trial).knownAtOnce, "using a new token at once",
			"An application may have to retry its first request with a new token. "+
				"The engine waits where it has to, and rotations take longer."),
		own(listing, (*trial).listing, readBack, withoutListing),
		own(aclApplied, (*trial).aclApplied, readBack,
			"Tokens are wider than their role. The engine refuses to hand them out wherever the listing shows it."),
		own(accountApplied, (*trial).accountApplied, "tokens that stay in their customer's account",
			"A token for one customer may reach the provider's account. Do not issue tokens in subaccounts."),
		own("marker_kept", (*trial).markerKept, "finding a token by the marker in its description",
			"If Keepit's reply to a token's creation is lost, the token stays until it expires. "+
				"tidy finds no orphans."),
		own("lowest_acl_lists_tokens", (*trial).lowestListsTokens, "keepit-mcp's look-up of its own rights",
			"None for the engine. keepit-mcp cannot look up the rights of a token with this acl."),
		own("long_description", (*trial).longDescription, "long descriptions",
			"A token with a long descr is not issued. Keep descriptions short."),
		own("connector_access", (*trial).connectorAccess, connectors,
			"Tokens with this acl cannot reach those connectors, and a role's connectors do not help. "+
				"Use a higher acl, or open the connectors in Keepit."),
		own("single_use", (*trial).singleUse, "single-use tokens",
			"A singleuse token works until its lease ends. Do not rely on singleuse."),
		own("update_keeps_lifetime", (*trial).updateKeepsLifetime,
			"other tools' changes to a token that has a lifetime",
			"None for the engine, which sends the lifetime again. Any other tool that changes a token must do so too."),
	),
	inOrder(
		own(deletion, (*trial).delete, "revoking a lease",
			"Revoking a lease fails, and its token works until it expires. Keep lifetimes short."),
		own("password_change", (*trial).passwordChange, "static roles",
			"Static roles do not work, and the root credential can be rotated only by replacement."),
		own(endsAtOnce, (*trial).endsAtOnce, "revocation and rotation that take effect at once",
			"Keepit remembers a good sign-in, so a revoked token or a rotated password goes on working for a while. "+
				"Allow for that when you respond to a leak."),
	),
	inOrder(own(lifetimeApplied, limitApplied(probe.ByLifetime), "tokens that expire by themselves",
		"Only Vault's revocation ends a token. The engine refuses to hand one out wherever the listing shows it.")),
	withRootsRole(
		shared(probe.ChildTokens, replacement,
			"The root credential is rotated in place, which does not renew its expiry."),
		shared(probe.DeletesMaker, replacement,
			"The root credential is rotated in place, which does not renew its expiry."),
		shared(probe.NoCascade, replacement,
			"The root credential is rotated in place, and deleting it at Keepit ends every leased token."),
	),
	withRootsRole(shared(probe.OutlivesMaker, "a root credential that has an expiry",
		"Leased tokens end when the root credential expires, and rotation cannot renew it. "+
			"Use one without an expiry.")),
	inOrder(shared(probe.UpdateKeepsStart, "static roles for tokens that have a lifetime",
		"A static role is refused for a token that has a lifetime.")),
	inOrder(shared(probe.UpdateKeepsExpires, "other tools' changes to a token that has an expires",
		"If listing_shows_expires fails too, static roles are refused. "+
			"Otherwise none, as the engine sends expires again.")),
	inOrder(own("lifetime_fixed", (*trial).lifetimeFixed, "the expiry of a token that stays in use",
		"A token that stays in use ends only when Vault revokes it. Give roles an expires as a backstop.")),
	inOrder(own("earlier_limit_wins", (*trial).earlierLimitWins, "tokens that have both a lifetime and an expires",
		"A root credential or static token that has both limits may work past the end that status shows. "+
			"Give it one.")),
	inOrder(own("expires_applied", limitApplied(probe.ByExpires), expires,
		"A token that has only an expires ends only when Vault revokes it. Use lifetime.")),
	withRootsRole(own("self_update", (*trial).selfUpdate, "rotating the root credential's password in place",
		"The root credential cannot be rotated in place.")),
	inOrder(shared(probe.ListsExpires, expires,
		"Tokens that have only an expires cannot be read back, "+
			"and the end of such a root credential or static token is not known. Use lifetime.")),
}

func allChecks() []check {
	all := slices.Clone(opening)
	for _, s := range later {
		all = append(all, s.checks...)
	}
	return all
}

// Checks returns the names of all checks, in their order.
func Checks() []string { return namesOf(allChecks()) }

// ReadOnlyChecks returns the names of the checks that a read-only run makes.
func ReadOnlyChecks() []string { return namesOf(readOnly) }

func namesOf(checks []check) (names []string) {
	for _, c := range checks {
		names = append(names, c.name)
	}
	return names
}
