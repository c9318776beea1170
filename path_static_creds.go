package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
)

var staticCredsFields = fields[store.StaticRole]{
	shown("username", word, func(r *store.StaticRole) string { return r.Username }, "The token's name, for HTTP Basic authentication."),
	shown("password", word, func(r *store.StaticRole) string { return r.Password }, "The token's present password.").sensitive(),
	shown("url", word, func(r *store.StaticRole) string { return string(r.Host) }, "The base URL of Keepit's API."),
	shown("region", word, func(r *store.StaticRole) string { return r.Host.Region() }, "The Keepit region; empty for a host outside keepit.com."),
	shown("account_id", word, func(r *store.StaticRole) string { return r.AccountID }, "The account that the token is for."),
	shown("ttl", seconds, func(r *store.StaticRole) time.Duration { return time.Until(rotation.NextOfStatic(r)) },
		"Seconds until the password changes; 0 if that is due."),
	shown("rotation_period", seconds, func(r *store.StaticRole) time.Duration { return r.RotationPeriod.From(r.LastRotation) },
		"Seconds from the last change of password to the next."),
	lastRotationField,
}

func (b *backend) staticCredsPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "static-creds/(?P<name>.+)",
		DisplayAttrs: display("read", "static-role-credentials"),
		Fields:       captured("name", staticNameHelp),
		Operations: operations{
			logical.ReadOperation: operation(primaryNode, b.readStaticCreds, "Read a static role's present password.", staticCredsFields.responseSchema()),
		},
		HelpSynopsis: "Read a static role's present password.",
		HelpDescription: `The password is tried at Keepit before it is returned, and changed first if that
is due. There is no lease: read again after ttl.`,
	}, {
		Pattern:      "rotate-role/(?P<name>.+)",
		DisplayAttrs: display("rotate", "static-role-credentials"),
		Fields:       captured("name", staticNameHelp),
		Operations: operations{
			logical.UpdateOperation: operation(primaryNode, b.writeRotateRole, "Change a static role's password now.", nil),
		},
		HelpSynopsis:    "Change a static role's password now.",
		HelpDescription: "The old password stops working at once, and the rotation_period starts again.",
	}}
}

func (b *backend) readStaticCreds(ctx context.Context, req *request) (*logical.Response, error) {
	if err := noFields(req); err != nil {
		return nil, err
	}
	r, err := b.statics.Working(ctx, req.name, &req.Warnings)
	if err != nil {
		return nil, err
	}
	return staticCredsFields.respond(r), nil
}

func (b *backend) writeRotateRole(ctx context.Context, req *request) (*logical.Response, error) {
	if err := noFields(req); err != nil {
		return nil, err
	}
	return nil, b.statics.Rotate(ctx, req.name)
}
