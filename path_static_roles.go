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

const staticNameHelp = "The name of the static role. Letter case matters."

const (
	lastRotationHelp = "When Vault last changed the token's password. Until the first change, " +
		"it is when the static role was created."
	staticExpiryHelp = "When the token itself expires at Keepit. It is empty if Keepit shows no expiry."
)

var staticRoleFields = append(
	timetableFields(func(r *rotation.StaticChange) *store.Timetable { return &r.Timetable }),
	route.Bind("username", route.Username,
		func(r *rotation.StaticChange) *string { return &r.Username },
		"The name of the existing Keepit API token whose password Vault is to manage. It is required, and cannot be "+
			"changed."),
	route.Bind("account_id", route.AccountID,
		func(r *rotation.StaticChange) *string { return &r.AccountID },
		"The id of the Keepit account that has the token. By default, the account_id in config. It cannot be "+
			"changed."),
	route.Bind("password", route.Password,
		func(r *rotation.StaticChange) *string { return &r.PresentPassword },
		"The token's present password, which only skip_import_rotation=true needs. It is never returned here, and is "+
			"ignored once the static role exists.").WriteOnly().Sensitive(),
	route.Bind("skip_import_rotation", route.Flag,
		func(r *rotation.StaticChange) *bool { return &r.SkipImport },
		"Set this to true to create the static role without changing the token's password, so that whoever uses the "+
			"token can go on until the first rotation. It needs password."),
	route.Bind("password_policy", route.Word,
		func(r *rotation.StaticChange) *string { return &r.PasswordPolicy },
		"The name of the Vault password policy for the token's passwords. By default, the password_policy in config."),
	route.Shown("last_vault_rotation", route.Timestamp, (*rotation.StaticChange).Since, lastRotationHelp),
	route.Shown("expires_at", route.Timestamp, func(r *rotation.StaticChange) time.Time { return r.ExpiresAt },
		staticExpiryHelp),
)

func showStaticRole(r *store.StaticRole) map[string]any {
	return staticRoleFields.Show(&rotation.StaticChange{StaticRole: *r})
}

func (b *backend) staticRolePaths() []*framework.Path {
	list := route.ListRoute{
		Pattern: "static-roles/?$",
		Noun:    "static-roles",
		Node:    route.AnyNode,
		Handler: route.Stored(b.staticRoles, showStaticRole),
		Summary: "List the static roles.",
		Keys:    "The names of the static roles.",
		KeyInfo: "The fields of each static role, by its name.",
		Help: `Lists the static roles by name. Add -detailed to see the fields of each.

  vault list keepit/static-roles`,
	}
	read := route.Operation(route.AnyNode, b.readStaticRole, "Read a static role.", staticRoleFields.ResponseSchema())
	write := route.Operation(route.PrimaryNode, b.writeStaticRole,
		"Take over an API token, or change the given fields of a static role.", nil)
	patch := route.Operation(route.PrimaryNode, b.writeStaticRole, "Change the given fields of a static role.", nil)
	remove := route.Operation(route.PrimaryNode, b.deleteStaticRole,
		"Delete a static role. Its token stays at Keepit.", nil)
	return []*framework.Path{list.Path(), {
		Pattern:        "static-roles/(?P<name>.+)",
		DisplayAttrs:   route.Display("", "static-role"),
		Fields:         staticRoleFields.RequestSchemaWith("name", staticNameHelp),
		ExistenceCheck: route.Exists(b.staticRoles.Find),
		Operations: route.Operations{
			logical.ReadOperation:   read,
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  patch,
			logical.DeleteOperation: remove,
		},
		HelpSynopsis: "Have Vault manage the password of an existing API token.",
		HelpDescription: `Use a static role for an application that needs a token with one fixed name.
Make the token at Keepit, then give its name here.

  vault write keepit/static-roles/siem username=siem@example.com rotation_period=30d

This write changes the token's password, unless skip_import_rotation is true.
Read the new one from static-creds/<name>. The password then changes by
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
