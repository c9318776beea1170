package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/route"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/period"
)

const staticNameHelp = "The static role's name. Letter case matters."

var lastRotationField = route.Shown("last_vault_rotation", route.Timestamp, func(r *store.StaticRole) time.Time { return r.LastRotation },
	"When Vault last changed the password.")

var staticRoleFields = route.Fields[store.StaticRole]{
	route.Bind("username", route.Username, func(r *store.StaticRole) *string { return &r.Username },
		"The name of an existing API token. Required, and cannot be changed."),
	route.Bind("rotation_period", route.PeriodFrom(shortestRotation), func(r *store.StaticRole) *period.Period { return &r.RotationPeriod },
		"How often its password is changed, from 1 minute. Required."),
	route.Bind("password_policy", route.Word, func(r *store.StaticRole) *string { return &r.PasswordPolicy },
		"The Vault password policy for its passwords. By default, the mount's."),
	lastRotationField,
}

func (b *backend) staticRolePaths() []*framework.Path {
	write := route.Operation(route.PrimaryNode, b.writeStaticRole, "Take over an API token, or change the given fields of a static role.", nil)
	return []*framework.Path{{
		Pattern:      "static-roles/?$",
		DisplayAttrs: route.Display("", "static-roles"),
		Fields:       route.PlainPageFields.RequestSchema(),
		Operations: route.Operations{
			logical.ListOperation: route.Operation(route.AnyNode, b.listStaticRoles, "List the static roles.",
				route.ListSchema("The static roles' names.", "Each static role's fields.")),
		},
		HelpSynopsis:    "List the static roles.",
		HelpDescription: "Lists the static roles by name. key_info has the fields of each.",
	}, {
		Pattern:        "static-roles/(?P<name>.+)",
		DisplayAttrs:   route.Display("", "static-role"),
		Fields:         staticRoleFields.RequestSchemaWith("name", staticNameHelp),
		ExistenceCheck: route.Exists(b.staticRoles.Find),
		Operations: route.Operations{
			logical.ReadOperation:   route.Operation(route.AnyNode, b.readStaticRole, "Read a static role.", staticRoleFields.ResponseSchema()),
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  route.Operation(route.PrimaryNode, b.writeStaticRole, "Change the given fields of a static role.", nil),
			logical.DeleteOperation: route.Operation(route.PrimaryNode, b.deleteStaticRole, "Delete a static role. Its token stays at Keepit.", nil),
		},
		HelpSynopsis: "Have Vault manage the password of an existing API token.",
		HelpDescription: `For a consumer that needs one fixed name. Creating the role changes the token's
password at once, and then every rotation_period. Its acl and expiry stay as they are.`,
	}}
}

func (b *backend) listStaticRoles(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return route.ListStored(ctx, b.staticRoles, req, staticRoleFields.Show)
}

func (b *backend) readStaticRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	r, err := b.staticRoles.Find(ctx, req.Name)
	if r == nil {
		return nil, err
	}
	return staticRoleFields.Respond(r), nil
}

func (b *backend) writeStaticRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.statics.Write(ctx, req.Name, staticRoleFields.Edit(req))
}

func (b *backend) deleteStaticRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.statics.Delete(ctx, req.Name)
}
