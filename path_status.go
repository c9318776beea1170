package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/admin/health"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

var staticStatusFields = route.Fields[rotation.Status]{
	route.Shown("last_rotation", route.Timestamp, func(r *rotation.Status) time.Time { return r.Last }, ""),
	route.Shown("next_rotation", route.Timestamp, func(r *rotation.Status) time.Time { return r.Next }, ""),
	route.Shown("rotation_error", route.Word, func(r *rotation.Status) string { return r.Err }, ""),
	route.Shown("rotation_paused", route.Flag, func(r *rotation.Status) bool { return r.Paused }, ""),
	route.Shown("expires_at", route.Timestamp, func(r *rotation.Status) time.Time { return r.ExpiresAt }, ""),
}

var statusColumns = route.Fields[health.Item]{
	route.Shown("state", route.Word, func(i *health.Item) string { return i.Grade.String() }, ""),
	route.Shown("detail", route.Word, func(i *health.Item) string { return i.Detail }, ""),
}

var statusFields = route.Fields[health.Report]{
	route.Shown("verdict", route.Word, func(s *health.Report) string { return s.Verdict().String() },
		"The state of the mount as a whole: ok, warning or failing."),
	route.Shown("summary", route.Word, (*health.Report).Summary,
		"The report in one line. The response's warnings say what is wrong and what to do."),
	route.Shown("version", route.Word, func(*health.Report) string { return Version }, "The plugin's version."),
	route.Shown("issuer_id", route.Word, func(s *health.Report) string { return s.IssuerID },
		"The id of this mount, as it appears in the marker at the start of each token's description at Keepit."),
	route.Shown("configured", route.Flag, func(s *health.Report) bool { return s.Config.Host != "" },
		"Whether the mount has a config."),
	route.Shown("url", route.Word, func(s *health.Report) string { return string(s.Config.Host) },
		"The base URL of Keepit's API."),
	route.Shown("account_id", route.Word, func(s *health.Report) string { return s.Config.AccountID },
		"The id of the Keepit account in which the mount makes tokens by default."),
	route.Shown("keepit_checked", route.Flag, func(s *health.Report) bool { return s.Keepit.Checked() },
		"Whether a sign-in showed how Keepit stands. If false, the sign-in was not sent or has no answer yet, "+
			"and keepit_reachable and root_accepted go by the mount's other calls."),
	route.Shown("keepit_reachable", route.Flag, func(s *health.Report) bool { return s.Keepit.Reachable },
		"Whether Keepit answered just now."),
	route.Shown("keepit_error", route.Word, func(s *health.Report) string { return s.Keepit.Err },
		"Why the sign-in to Keepit with the root credential did not succeed, if it did not."),
	route.Shown("root_accepted", route.Flag, func(s *health.Report) bool { return s.Keepit.Accepted },
		"Whether Keepit accepted the root credential just now."),
	route.Shown("root_kind", route.Word, func(s *health.Report) string { return s.Config.Root.Kind.String() },
		"What the root credential is at Keepit: api_token, login or unknown."),
	route.Shown("root_acl", route.Word, func(s *health.Report) string { return s.Config.Root.Role() },
		"The Keepit role of the root credential."),
	route.Shown("root_expires_at", route.Timestamp,
		func(s *health.Report) time.Time { return s.Config.Root.ExpiresAt },
		"When the root credential expires. It is empty if it never does, or if that is unknown."),
	route.Shown("root_last_rotation", route.Timestamp, func(s *health.Report) time.Time { return s.Root.Last },
		"When Vault last rotated the root credential."),
	route.Shown("root_next_rotation", route.Timestamp, func(s *health.Report) time.Time { return s.Root.Next },
		"When Vault next tries to rotate the root credential. It is empty if no rotation is planned."),
	route.Shown("root_rotation_error", route.Word, func(s *health.Report) string { return s.Root.Err },
		"Why the last rotation of the root credential failed, if it did."),
	route.Shown("root_rotation_paused", route.Flag, func(s *health.Report) bool { return s.Root.Paused },
		"Whether disable_automated_rotation in the config has paused the root credential's rotation."),
	route.Shown("static_roles", route.MapOf(func(r rotation.Status) any { return staticStatusFields.Show(&r) }),
		func(s *health.Report) map[string]rotation.Status { return s.Statics },
		"For each static role, its last_rotation, next_rotation, rotation_error, rotation_paused and expires_at."),
	route.Shown("live_tokens", route.Count, (*health.Report).LiveTokens, "How many tokens are under a lease."),
	route.Shown("live_tokens_by_role", route.MapOf(route.Same[int]),
		func(s *health.Report) map[string]int { return s.Tokens.Live },
		"How many tokens are under a lease, for each role."),
	route.Shown("read_back", route.ReadBack, func(s *health.Report) store.ReadBack { return s.Config.ReadBack },
		"How strictly the config has new tokens checked against Keepit's listing: enforce, strict or warn."),
	route.Shown("unchecked_tokens", route.Count, func(s *health.Report) int { return s.Unchecked },
		"How many tokens went out, since the plugin started, although no listing confirmed their acl and expiry."),
	route.Shown("clock_offset", route.Count, func(s *health.Report) int { return int(s.Skew.Offset() / time.Second) },
		"The seconds by which Keepit's clock is ahead of this server's. It is negative if Keepit's is behind."),
	route.Shown("cleanups_owed", route.Count, func(s *health.Report) int { return s.Tokens.Owed },
		"How many tokens the sweep still has to find or delete at Keepit."),
	route.Shown("cleanup_error", route.Word, func(s *health.Report) string { return s.SweepErr },
		"Why the last sweep for tokens to delete failed, if it did."),
	route.Shown("tokens_out_of_reach", route.Count, func(s *health.Report) int { return s.Tokens.OutOfReach },
		"How many revoked tokens could not be deleted and have not expired, "+
			"in accounts that the root credential no longer reaches."),
	route.Shown("unreadable_records", route.Count, func(s *health.Report) int { return s.Tokens.Unreadable },
		"How many records of tokens are damaged, or were written by a newer plugin."),
	route.Shown("ledger_loaded", route.Flag, func(s *health.Report) bool { return s.Tokens.Complete },
		"Whether all records of tokens have been read since the plugin started. "+
			"Until then, tokens that are still to be deleted may be counted as live."),
}

const statusHelp = `Says whether the mount works, and what to do if it does not. It signs in to Keepit
once and makes no token. Everything else comes from Vault.

  vault read keepit/status

It answers whether or not Keepit does. It waits up to request_timeout for a Keepit
that has been answering, and about 5 seconds for one that has not.`

const statusListHelp = `Shows what status reports, with one row for each part of the mount.

  vault list -detailed keepit/status`

func (b *backend) statusPaths() []*framework.Path {
	items := func(ctx context.Context) ([]*health.Item, error) { return b.health.Check(ctx).Items(), nil }
	rows := route.ListRoute{
		Pattern: "status/$",
		Noun:    "status-items",
		Node:    route.ActiveNode,
		Handler: route.Table(items, func(i *health.Item) string { return i.Name }, statusColumns),
		Summary: "List the mount's health as rows.",
		Help:    statusListHelp,
		Keys:    "The parts of the mount.",
		KeyInfo: "Each part's state (ok, warning or failing) and detail.",
	}
	return []*framework.Path{{
		Pattern:      "status",
		DisplayAttrs: route.Display("", "status"),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.ActiveNode, b.readStatus,
				"Report the mount's health.", statusFields.ResponseSchema()),
		},
		HelpSynopsis:    "Report the mount's health.",
		HelpDescription: statusHelp,
	}, rows.Path()}
}

func (b *backend) readStatus(ctx context.Context, req *route.Request) (*logical.Response, error) {
	report := b.health.Check(ctx)
	req.Warnings = report.Advice()
	return statusFields.Respond(report, nil)
}
