package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

var roleFields = route.Fields[store.Role]{
	route.Bind("acl", route.Word, func(r *store.Role) *string { return &r.ACL },
		"The Keepit role that tokens get, such as Audit. Required."),
	route.Bind("allowed_acls", route.ACLList, func(r *store.Role) *[]string { return &r.AllowedACLs },
		"Other Keepit roles that a request may ask for in place of acl."),
	route.Bind("lifetime", route.Lifetime, func(r *store.Role) *period.Period { return &r.Lifetime },
		"How long a token lives at Keepit, such as 1h or P1M. From 10 seconds."),
	route.Bind("expires", route.Timestamp, func(r *store.Role) *time.Time { return &r.Expires },
		"A time at which all of the role's tokens end, in RFC 3339."),
	route.Bind("singleuse", route.Flag, func(r *store.Role) *bool { return &r.SingleUse },
		"Whether a token works for one request only. Its lease cannot be renewed."),
	route.Bind("ttl", route.PeriodFrom(time.Second), func(r *store.Role) *period.Period { return &r.TTL },
		"How long a lease lasts unless it is renewed. By default, the mount's default."),
	route.Bind("max_ttl", route.PeriodFrom(grant.MinLife), func(r *store.Role) *period.Period { return &r.MaxTTL },
		"The longest that a token and its lease can last. From 10 seconds."),
	route.Bind("descr", route.Template, func(r *store.Role) *nametemplate.Template { return &r.Descr },
		"A template for the token's description at Keepit."),
	route.Bind("credential_mode", route.CredentialMode, func(r *store.Role) *store.CredentialMode { return &r.CredentialMode },
		"generated (the default): Keepit makes the name and password. assigned: Vault does."),
	route.Bind("username_template", route.Template, func(r *store.Role) *nametemplate.Template { return &r.UsernameTemplate },
		"A template for assigned names. It must give a new name every time."),
	route.Bind("password_policy", route.Word, func(r *store.Role) *string { return &r.PasswordPolicy },
		"The Vault password policy for assigned passwords. By default, the mount's."),
	route.Bind("account_id", route.AccountID, func(r *store.Role) *string { return &r.AccountID },
		"A subaccount in which to create the tokens. By default, the mount's account."),
	route.Bind("allowed_account_ids", route.AccountList, func(r *store.Role) *[]string { return &r.AllowedAccounts },
		"The accounts for creds/<name>/<account id>: ids, or * for any subaccount."),
	route.Bind("account_required", route.Flag, func(r *store.Role) *bool { return &r.AccountRequired },
		"true refuses creds/<name> without an account, which would issue in the role's own."),
	route.Bind("connectors", route.ConnectorList, func(r *store.Role) *[]string { return &r.Connectors },
		"Connectors to open to each token, by name or GUID, or all. It adds access, and cannot take any away."),
	route.Bind("max_tokens", route.Count, func(r *store.Role) *int { return &r.MaxTokens },
		"The most tokens that the role may have at a time; 0 is no limit."),
}

func (b *backend) rolePaths() []*framework.Path {
	write := route.Operation(route.PrimaryNode, b.writeRole, "Create a role, or change the given fields of one.", nil)
	return []*framework.Path{route.List("roles/?$", "roles", route.AnyNode, route.Stored(b.roles, roleFields.Show),
		"List the roles.", "The roles' names.", "Each role's fields.",
		"Lists the roles by name. key_info has the fields of each."), {
		Pattern:        "roles/(?P<name>.+)",
		DisplayAttrs:   route.Display("", "role"),
		Fields:         roleFields.RequestSchemaWith("name", "The role's name. Letter case matters."),
		ExistenceCheck: route.Exists(b.roles.Find),
		Operations: route.Operations{
			logical.ReadOperation:   route.Operation(route.AnyNode, b.readRole, "Read a role.", roleFields.ResponseSchema()),
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  route.Operation(route.PrimaryNode, b.writeRole, "Change the given fields of a role.", nil),
			logical.DeleteOperation: route.Operation(route.PrimaryNode, b.deleteRole, "Delete a role. Its leases can no longer be renewed.", nil),
		},
		HelpSynopsis: "Define what tokens creds/<name> issues.",
		HelpDescription: `A role fixes a token's rights and its longest life: the least of lifetime,
max_ttl, the time to expires and the mount's maximum. A write keeps the fields
that it omits; an empty value unsets one.`,
	}}
}

func (b *backend) readRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return roleFields.Respond(b.roles.Find(ctx, req.Name))
}

func (b *backend) writeRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.roleSetup.Write(ctx, req.Name, req.MountPoint, roleFields.Edit(req))
}

func (b *backend) deleteRole(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.roleSetup.Delete(ctx, req.Name)
}
