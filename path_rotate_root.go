package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

var rotationFields = route.Fields[rotation.Outcome]{
	route.Shown("method", route.Word, func(r *rotation.Outcome) string { return r.Method },
		"replace: a new API token took the old one's place. in_place: the password was changed."),
	route.Shown("username", route.Word, func(r *rotation.Outcome) string { return r.Conn.Username }, "The root's name at Keepit."),
	route.Shown("expires_at", route.Timestamp, func(r *rotation.Outcome) time.Time { return r.Conn.Root.ExpiresAt }, "When the root expires; empty for never."),
}

func (b *backend) rotateRootPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "config/rotate-root",
		DisplayAttrs: route.Display("rotate", "root-credentials"),
		Operations: route.Operations{
			logical.UpdateOperation: route.Operation(route.PrimaryNode, route.NoFields(b.writeRotateRoot), "Give the root a secret that only Vault knows.", rotationFields.ResponseSchema()),
		},
		HelpSynopsis: "Give the root a secret that only Vault knows.",
		HelpDescription: `An API token is replaced by a new one with the same rights and span of life, if
a rehearsal on throwaway tokens shows that to be safe. Otherwise, and for a
login, the password is changed in place. The secret is never returned.`,
	}}
}

func (b *backend) writeRotateRoot(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return rotationFields.Respond(b.root.Rotate(ctx, &req.Warnings))
}
