package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/text/schedule"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

var staticCredsFields = route.Fields[store.StaticRole]{
	route.Shown("username", route.Word, func(r *store.StaticRole) string { return r.Username }, "The token's name, for HTTP Basic authentication."),
	route.Shown("password", route.Word, func(r *store.StaticRole) string { return r.Password }, "The token's present password.").Sensitive(),
	route.Shown("url", route.Word, func(r *store.StaticRole) string { return string(r.Host) }, "The base URL of Keepit's API."),
	route.Shown("host", route.Word, func(r *store.StaticRole) string { return r.Host.Hostname() }, "The host name in url, with its port if it has one."),
	route.Shown("region", route.Word, func(r *store.StaticRole) string { return r.Host.Region() }, "The Keepit region; empty for a host outside keepit.com."),
	route.Shown("account_id", route.Word, func(r *store.StaticRole) string { return r.AccountID }, "The account that the token is for."),
	route.Shown("ttl", route.Seconds, rotation.TTLOfStatic,
		"Seconds until the password changes or the token ends; 10 while a change is overdue, and 300 for a role that rotates only on request."),
	route.Shown("rotation_period", route.Seconds, func(r *store.StaticRole) time.Duration { return r.RotationPeriod.From(r.LastRotation) },
		"Seconds from one change of password to the next; 0 without a rotation_period."),
	route.Shown("rotation_schedule", route.Schedule, func(r *store.StaticRole) schedule.Schedule { return r.RotationSchedule }, "The role's rotation_schedule."),
	route.Shown("last_vault_rotation", route.Timestamp, (*store.StaticRole).Since, lastRotationHelp),
	route.Shown("expires_at", route.Timestamp, func(r *store.StaticRole) time.Time { return r.ExpiresAt }, staticExpiryHelp),
}

func (b *backend) staticCredsPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "static-creds/(?P<name>.+)",
		DisplayAttrs: route.Display("read", "static-role-credentials"),
		Fields:       route.Captured("name", staticNameHelp),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.PrimaryNode, route.NoFields(b.readStaticCreds), "Read a static role's present password.", staticCredsFields.ResponseSchema()),
		},
		HelpSynopsis: "Read a static role's present password.",
		HelpDescription: `The password is tried at Keepit before it is returned, and changed first if that
is due. There is no lease: read again after ttl.`,
	}, {
		Pattern:      "rotate-role/(?P<name>.+)",
		DisplayAttrs: route.Display("rotate", "static-role-credentials"),
		Fields:       route.Captured("name", staticNameHelp),
		Operations: route.Operations{
			logical.UpdateOperation: route.Operation(route.PrimaryNode, route.NoFields(b.writeRotateRole), "Change a static role's password now.", nil),
		},
		HelpSynopsis:    "Change a static role's password now.",
		HelpDescription: "The old password stops working at once, and a rotation_period starts again.",
	}}
}

func (b *backend) readStaticCreds(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return staticCredsFields.Respond(b.statics.Working(ctx, req.Name, &req.Warnings))
}

func (b *backend) writeRotateRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.statics.Rotate(ctx, req.Name, &req.Warnings)
}
