package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

const staticNameHelp = "The static role's name. Letter case matters."

const (
	lastRotationHelp = "When Vault last changed the password or, until it has, adopted it."
	staticExpiryHelp = "When the token itself ends at Keepit; empty if no listing shows an end."
)

var staticRoleFields = append(timetableFields(func(r *rotation.StaticChange) *store.Timetable { return &r.Timetable }),
	route.Bind("username", route.Username, func(r *rotation.StaticChange) *string { return &r.Username },
		"The name of an existing API token. Required, and cannot be changed."),
	route.Bind("account_id", route.AccountID, func(r *rotation.StaticChange) *string { return &r.AccountID },
		"The account that has the token. By default, the mount's. It cannot be changed."),
	route.Bind("password", route.Password, func(r *rotation.StaticChange) *string { return &r.PresentPassword },
		"With skip_import_rotation, the token's present password. Never returned, and ignored once the role exists.").WriteOnly().Sensitive(),
	route.Bind("skip_import_rotation", route.Flag, func(r *rotation.StaticChange) *bool { return &r.SkipImport },
		"true creates the role without changing the password, so that the token's holder goes on working until the first rotation."),
	route.Bind("password_policy", route.Word, func(r *rotation.StaticChange) *string { return &r.PasswordPolicy },
		"The Vault password policy for its passwords. By default, the mount's."),
	route.Shown("last_vault_rotation", route.Timestamp, (*rotation.StaticChange).Since, lastRotationHelp),
	route.Shown("expires_at", route.Timestamp, func(r *rotation.StaticChange) time.Time { return r.ExpiresAt }, staticExpiryHelp),
)

func showStaticRole(r *store.StaticRole) map[string]any {
	return staticRoleFields.Show(&rotation.StaticChange{StaticRole: *r})
}

func (b *backend) staticRolePaths() []*framework.Path {
	write := route.Operation(route.PrimaryNode, b.writeStaticRole, "Take over an API token, or change the given fields of a static role.", nil)
	return []*framework.Path{route.List("static-roles/?$", "static-roles", route.AnyNode, route.Stored(b.staticRoles, showStaticRole),
		"List the static roles.", "The static roles' names.", "Each static role's fields.",
		"Lists the static roles by name. key_info has the fields of each."), {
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
password at once, unless skip_import_rotation is set. It then changes by
rotation_period or rotation_schedule, or with neither only on request. The
token's acl and expiry stay as they are.`,
	}}
}

func (b *backend) readStaticRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	r, err := b.staticRoles.Find(ctx, req.Name)
	if r == nil {
		return nil, err
	}
	return &logical.Response{Data: showStaticRole(r)}, nil
}

func (b *backend) writeStaticRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.statics.Write(ctx, req.Name, staticRoleFields.Edit(req))
}

func (b *backend) deleteStaticRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.statics.Delete(ctx, req.Name)
}
