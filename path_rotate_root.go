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
		"How the root credential was rotated. It is replace if a new API token took over from the old one, and "+
			"in_place if only the password was changed."),
	route.Shown("username", route.Word, func(r *rotation.Outcome) string { return r.Conn.Username },
		"The name of the root credential at Keepit, after the rotation."),
	route.Shown("expires_at", route.Timestamp, func(r *rotation.Outcome) time.Time { return r.Conn.Root.ExpiresAt },
		"When the root credential expires. It is empty if Keepit shows no expiry."),
}

func (b *backend) rotateRootPaths() []*framework.Path {
	const summary = "Give the root credential a password that only Vault knows."
	return []*framework.Path{{
		Pattern:      "config/rotate-root",
		DisplayAttrs: route.Display("rotate", "root-credentials"),
		Operations: route.Operations{
			logical.UpdateOperation: route.Operation(route.PrimaryNode, route.NoFields(b.writeRotateRoot),
				summary, rotationFields.ResponseSchema()),
		},
		HelpSynopsis: summary,
		HelpDescription: `Rotates the Keepit API token or login in config. The new password is never
returned, so use a credential that nothing else needs.

  vault write -f keepit/config/rotate-root

An API token is replaced by a new one with the same rights and length of life,
if a trial on throwaway tokens shows that to be safe. Otherwise, and for a
login, only the password is changed. If Keepit remembers sign-ins, the old
credential may work for some minutes more; selftest reports that.`,
	}}
}

func (b *backend) writeRotateRoot(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return rotationFields.Respond(b.root.Rotate(ctx, &req.Warnings))
}
