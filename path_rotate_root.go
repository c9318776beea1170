package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/rotation"
)

var rotationFields = fields[rotation.Outcome]{
	shown("method", word, func(r *rotation.Outcome) string { return r.Method },
		"replace: a new API token took the old one's place. in_place: the password was changed."),
	shown("username", word, func(r *rotation.Outcome) string { return r.Conn.Username }, "The root's name at Keepit."),
	shown("expires_at", timestamp, func(r *rotation.Outcome) time.Time { return r.Conn.Root.ExpiresAt }, "When the root expires; empty for never."),
}

func (b *backend) rotateRootPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "config/rotate-root",
		DisplayAttrs: display("rotate", "root-credentials"),
		Operations: operations{
			logical.UpdateOperation: operation(primaryNode, b.writeRotateRoot, "Give the root a secret that only Vault knows.", rotationFields.responseSchema()),
		},
		HelpSynopsis: "Give the root a secret that only Vault knows.",
		HelpDescription: `An API token is replaced by a new one with the same rights and span of life, if
a rehearsal on throwaway tokens shows that to be safe. Otherwise, and for a
login, the password is changed in place. The secret is never returned.`,
	}}
}

func (b *backend) writeRotateRoot(ctx context.Context, req *request) (*logical.Response, error) {
	if err := noFields(req); err != nil {
		return nil, err
	}
	done, err := b.root.Rotate(ctx, &req.Warnings)
	if err != nil {
		return nil, err
	}
	return rotationFields.respond(done), nil
}
