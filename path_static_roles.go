package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/period"
)

const staticNameHelp = "The static role's name. Letter case matters."

var lastRotationField = shown("last_vault_rotation", timestamp, func(r *store.StaticRole) time.Time { return r.LastRotation },
	"When Vault last changed the password.")

var staticRoleFields = fields[store.StaticRole]{
	bind("username", usernameText, func(r *store.StaticRole) *string { return &r.Username },
		"The name of an existing API token. Required, and cannot be changed."),
	bind("rotation_period", periodFrom(shortestRotation), func(r *store.StaticRole) *period.Period { return &r.RotationPeriod },
		"How often its password is changed, from 1 minute. Required."),
	bind("password_policy", word, func(r *store.StaticRole) *string { return &r.PasswordPolicy },
		"The Vault password policy for its passwords. By default, the mount's."),
	lastRotationField,
}

func (b *backend) staticRolePaths() []*framework.Path {
	write := operation(primaryNode, b.writeStaticRole, "Take over an API token, or change the given fields of a static role.", nil)
	return []*framework.Path{{
		Pattern:      "static-roles/?$",
		DisplayAttrs: display("", "static-roles"),
		Fields:       plainPageFields.requestSchema(),
		Operations: operations{
			logical.ListOperation: operation(anyNode, b.listStaticRoles, "List the static roles.",
				listSchema("The static roles' names.", "Each static role's fields.")),
		},
		HelpSynopsis:    "List the static roles.",
		HelpDescription: "Lists the static roles by name. key_info has the fields of each.",
	}, {
		Pattern:        "static-roles/(?P<name>.+)",
		DisplayAttrs:   display("", "static-role"),
		Fields:         staticRoleFields.requestSchemaWith("name", staticNameHelp),
		ExistenceCheck: exists(b.staticRoles.Find),
		Operations: operations{
			logical.ReadOperation:   operation(anyNode, b.readStaticRole, "Read a static role.", staticRoleFields.responseSchema()),
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  operation(primaryNode, b.writeStaticRole, "Change the given fields of a static role.", nil),
			logical.DeleteOperation: operation(primaryNode, b.deleteStaticRole, "Delete a static role. Its token stays at Keepit.", nil),
		},
		HelpSynopsis: "Have Vault manage the password of an existing API token.",
		HelpDescription: `For a consumer that needs one fixed name. Creating the role changes the token's
password at once, and then every rotation_period. Its acl and expiry stay as they are.`,
	}}
}

func (b *backend) listStaticRoles(ctx context.Context, req *request) (*logical.Response, error) {
	return listStored(ctx, b.staticRoles, req, staticRoleFields.show)
}

func (b *backend) readStaticRole(ctx context.Context, req *request) (*logical.Response, error) {
	r, err := b.staticRoles.Find(ctx, req.name)
	if r == nil {
		return nil, err
	}
	return staticRoleFields.respond(r), nil
}

func (b *backend) writeStaticRole(ctx context.Context, req *request) (*logical.Response, error) {
	return nil, b.statics.Write(ctx, req.name, staticRoleFields.edit(req))
}

func (b *backend) deleteStaticRole(ctx context.Context, req *request) (*logical.Response, error) {
	return nil, b.statics.Delete(ctx, req.name)
}
