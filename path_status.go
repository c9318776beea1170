package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/rotation"
)

var staticStatusFields = fields[rotation.Status]{
	shown("last_rotation", timestamp, func(r *rotation.Status) time.Time { return r.Last }, ""),
	shown("next_rotation", timestamp, func(r *rotation.Status) time.Time { return r.Next }, ""),
	shown("rotation_error", word, func(r *rotation.Status) string { return r.Err }, ""),
}

var statusFields = fields[status]{
	shown("version", word, func(*status) string { return Version }, "The plugin's version."),
	shown("issuer_id", word, func(s *status) string { return s.issuerID }, "The id in the marker of this mount's tokens."),
	shown("configured", boolean, func(s *status) bool { return s.config.Host != "" }, "Whether the mount has a config."),
	shown("url", word, func(s *status) string { return string(s.config.Host) }, "The base URL of Keepit's API."),
	shown("account_id", word, func(s *status) string { return s.config.AccountID }, "The mount's account."),
	shown("keepit_reachable", boolean, func(s *status) bool { return s.reachable }, "Whether Keepit answered just now."),
	shown("keepit_error", word, func(s *status) string { return s.keepitErr }, "Why Keepit did not answer, or did not accept the root."),
	shown("root_accepted", boolean, func(s *status) bool { return s.accepted }, "Whether Keepit accepted the root just now."),
	shown("root_kind", word, func(s *status) string { return s.config.Root.Kind.String() }, "api_token, login or unknown."),
	shown("root_acl", word, func(s *status) string { return s.config.Root.ACL }, "The root's Keepit role."),
	shown("root_expires_at", timestamp, func(s *status) time.Time { return s.config.Root.ExpiresAt }, "When the root expires; empty for never or unknown."),
	shown("root_last_rotation", timestamp, func(s *status) time.Time { return s.root.Last }, "When Vault last rotated the root."),
	shown("root_next_rotation", timestamp, func(s *status) time.Time { return s.root.Next }, "When it is next tried; empty for never."),
	shown("root_rotation_error", word, func(s *status) string { return s.root.Err }, "Why the last rotation failed, if it did."),
	shown("static_roles", mapOf(func(r rotation.Status) any { return staticStatusFields.show(&r) }),
		func(s *status) map[string]rotation.Status { return s.statics }, "last_rotation, next_rotation and rotation_error of each static role."),
	shown("live_tokens", count, (*status).liveTokens, "How many tokens are under a lease."),
	shown("live_tokens_by_role", mapOf(same[int]), func(s *status) map[string]int { return s.tokens.Live }, "The same, by role."),
	shown("cleanups_owed", count, func(s *status) int { return s.tokens.Owed }, "How many tokens the sweep still has to find or delete."),
	shown("cleanup_error", word, func(s *status) string { return s.sweepErr }, "Why the last sweep failed, if it did."),
	shown("unreadable_records", count, func(s *status) int { return s.tokens.Unreadable }, "How many records are damaged or of a newer format."),
	shown("ledger_loaded", boolean, func(s *status) bool { return s.tokens.Complete },
		"false shortly after a start, while owed clean-ups may still be counted as live tokens."),
}

func (b *backend) statusPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "status",
		DisplayAttrs: display("", "status"),
		Operations: operations{
			logical.ReadOperation: operation(activeNode, b.readStatus, "Report the mount's health.", statusFields.responseSchema()),
		},
		HelpSynopsis: "Report the mount's health.",
		HelpDescription: `Signs in to Keepit once, waiting at most 5 seconds, and answers whether or not
Keepit does. Everything else comes from Vault.`,
	}}
}

func (b *backend) readStatus(ctx context.Context, req *request) (*logical.Response, error) {
	return statusFields.respond(b.status(ctx, &req.Warnings)), nil
}
