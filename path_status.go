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
		"ok, warning or failing."),
	route.Shown("summary", route.Word, (*health.Report).Summary,
		"The report in one line. Warnings say what is wrong and what to do."),
	route.Shown("version", route.Word, func(*health.Report) string { return Version }, "The plugin's version."),
	route.Shown("issuer_id", route.Word, func(s *health.Report) string { return s.IssuerID },
		"The id in the marker of this mount's tokens."),
	route.Shown("configured", route.Flag, func(s *health.Report) bool { return s.Config.Host != "" },
		"Whether the mount has a config."),
	route.Shown("url", route.Word, func(s *health.Report) string { return string(s.Config.Host) },
		"The base URL of Keepit's API."),
	route.Shown("account_id", route.Word, func(s *health.Report) string { return s.Config.AccountID },
		"The mount's account."),
	route.Shown("keepit_reachable", route.Flag, func(s *health.Report) bool { return s.Reachable },
		"Whether Keepit answered just now."),
	route.Shown("keepit_error", route.Word, func(s *health.Report) string { return s.KeepitErr },
		"Why Keepit did not answer, or did not accept the root."),
	route.Shown("root_accepted", route.Flag, func(s *health.Report) bool { return s.Accepted },
		"Whether Keepit accepted the root just now."),
	route.Shown("root_kind", route.Word, func(s *health.Report) string { return s.Config.Root.Kind.String() },
		"api_token, login or unknown."),
	route.Shown("root_acl", route.Word, func(s *health.Report) string { return s.Config.Root.Role() },
		"The root's Keepit role."),
	route.Shown("root_expires_at", route.Timestamp, func(s *health.Report) time.Time { return s.Config.Root.ExpiresAt },
		"When the root expires; empty for never or unknown."),
	route.Shown("root_last_rotation", route.Timestamp, func(s *health.Report) time.Time { return s.Root.Last },
		"When Vault last rotated the root."),
	route.Shown("root_next_rotation", route.Timestamp, func(s *health.Report) time.Time { return s.Root.Next },
		"When it is next tried; empty for never."),
	route.Shown("root_rotation_error", route.Word, func(s *health.Report) string { return s.Root.Err },
		"Why the last rotation failed, if it did."),
	route.Shown("root_rotation_paused", route.Flag, func(s *health.Report) bool { return s.Root.Paused },
		"Whether the config has disable_automated_rotation."),
	route.Shown("static_roles", route.MapOf(func(r rotation.Status) any { return staticStatusFields.Show(&r) }),
		func(s *health.Report) map[string]rotation.Status { return s.Statics },
		"last_rotation, next_rotation, rotation_error, rotation_paused and expires_at of each static role."),
	route.Shown("live_tokens", route.Count, (*health.Report).LiveTokens, "How many tokens are under a lease."),
	route.Shown("live_tokens_by_role", route.MapOf(route.Same[int]),
		func(s *health.Report) map[string]int { return s.Tokens.Live },
		"The same, by role."),
	route.Shown("read_back", route.ReadBack, func(s *health.Report) store.ReadBack { return s.Config.ReadBack },
		"The config's read_back."),
	route.Shown("unchecked_tokens", route.Count, func(s *health.Report) int { return s.Unchecked },
		"How many tokens went out, since the plugin started, that no listing showed to be as their role asks."),
	route.Shown("clock_offset", route.Count, func(s *health.Report) int { return int(s.Skew.Offset() / time.Second) },
		"Seconds by which Keepit's clock is ahead of this server's; negative if it is behind."),
	route.Shown("cleanups_owed", route.Count, func(s *health.Report) int { return s.Tokens.Owed },
		"How many tokens the sweep still has to find or delete."),
	route.Shown("cleanup_error", route.Word, func(s *health.Report) string { return s.SweepErr },
		"Why the last sweep failed, if it did."),
	route.Shown("unreadable_records", route.Count, func(s *health.Report) int { return s.Tokens.Unreadable },
		"How many records are damaged or of a newer format."),
	route.Shown("ledger_loaded", route.Flag, func(s *health.Report) bool { return s.Tokens.Complete },
		"false shortly after a start, while owed clean-ups may still be counted as live tokens."),
}

func (b *backend) statusPaths() []*framework.Path {
	items := func(ctx context.Context) ([]*health.Item, error) { return b.health.Check(ctx).Items(), nil }
	table := route.Table(items, func(i *health.Item) string { return i.Name }, statusColumns)
	return []*framework.Path{{
		Pattern:      "status",
		DisplayAttrs: route.Display("", "status"),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.ActiveNode, b.readStatus,
				"Report the mount's health.", statusFields.ResponseSchema()),
		},
		HelpSynopsis: "Report the mount's health.",
		HelpDescription: `Signs in to Keepit once, waiting at most 5 seconds, and answers whether or not
Keepit does. Everything else comes from Vault.`,
	}, route.List("status/$", "status-items", route.ActiveNode, table,
		"List the mount's health as rows.", "The parts of the mount.",
		"Each part's state (ok, warning or failing) and detail.",
		"What status reports, in the form that vault list -detailed shows as a table.")}
}

func (b *backend) readStatus(ctx context.Context, req *route.Request) (*logical.Response, error) {
	report := b.health.Check(ctx)
	req.Warnings = report.Advice()
	return statusFields.Respond(report, nil)
}
