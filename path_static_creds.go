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
	route.Shown("username", route.Word, func(r *store.StaticRole) string { return r.Username },
		"The name of the Keepit API token, for HTTP Basic authentication."),
	route.Shown("password", route.Word, func(r *store.StaticRole) string { return r.Password },
		"The present password of the Keepit API token in username.").Sensitive(),
	route.Shown("url", route.Word, func(r *store.StaticRole) string { return string(r.Host) },
		"The base URL of Keepit's API."),
	route.Shown("host", route.Word, func(r *store.StaticRole) string { return r.Host.Hostname() },
		"The host name of Keepit's API without a scheme, with its port if it has one."),
	route.Shown("region", route.Word, func(r *store.StaticRole) string { return r.Host.Region() },
		"The Keepit region, such as dk-co. It is empty for a host outside keepit.com."),
	route.Shown("account_id", route.Word, func(r *store.StaticRole) string { return r.AccountID },
		"The id of the Keepit account that the token is for."),
	route.Shown("ttl", route.Seconds, rotation.TTLOfStatic,
		"Seconds until the password changes or the token expires, after which to read it again. It is 10 while a "+
			"rotation is overdue, and 300 for a role that rotates only on request."),
	route.Shown("rotation_period", route.Seconds,
		func(r *store.StaticRole) time.Duration { return r.RotationPeriod.From(r.LastRotation) },
		"Seconds from one change of password to the next. It is 0 if the role has no rotation_period."),
	route.Shown("rotation_schedule", route.Schedule,
		func(r *store.StaticRole) schedule.Schedule { return r.RotationSchedule },
		"When the password changes, as five cron fields in UTC. It is empty if the role has no rotation_schedule."),
	route.Shown("last_vault_rotation", route.Timestamp, (*store.StaticRole).Since, lastRotationHelp),
	route.Shown("expires_at", route.Timestamp, func(r *store.StaticRole) time.Time { return r.ExpiresAt },
		staticExpiryHelp),
}

func (b *backend) staticCredsPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "static-creds/(?P<name>.+)",
		DisplayAttrs: route.Display("read", "static-role-credentials"),
		Fields:       route.Captured("name", staticNameHelp),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.PrimaryNode, route.NoFields(b.readStaticCreds),
				"Read a static role's present password.", staticCredsFields.ResponseSchema()),
		},
		HelpSynopsis: "Read a static role's present password.",
		HelpDescription: `Returns the name and the password of a static role's token. There is no lease,
so read again after ttl.

  vault read keepit/static-creds/siem

The password is tried at Keepit before it is returned, and is changed first if
its rotation is due. If Keepit rejects it twice, ten seconds apart, a role that
rotates automatically gets a new password.`,
	}, {
		Pattern:      "rotate-role/(?P<name>.+)",
		DisplayAttrs: route.Display("rotate", "static-role-credentials"),
		Fields:       route.Captured("name", staticNameHelp),
		Operations: route.Operations{
			logical.UpdateOperation: route.Operation(route.PrimaryNode, route.NoFields(b.writeRotateRole),
				"Change a static role's password now.", nil),
		},
		HelpSynopsis: "Change a static role's password now.",
		HelpDescription: `Gives the static role's token a new password, and starts its rotation_period
again. Read the new password from static-creds/<name>.

  vault write -f keepit/rotate-role/siem

The old password stops working as soon as Keepit applies the change. If Keepit
remembers sign-ins, that can take some minutes; selftest reports it.`,
	}}
}

func (b *backend) readStaticCreds(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return staticCredsFields.Respond(b.statics.Working(ctx, req.Name, &req.Warnings))
}

func (b *backend) writeRotateRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.statics.Rotate(ctx, req.Name, &req.Warnings)
}
