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
	route.Bind("acl", route.Word,
		func(r *store.Role) *string { return &r.ACL },
		"The Keepit role that the tokens get, such as Audit. Required."),
	route.Bind("allowed_acls", route.ACLList,
		func(r *store.Role) *[]string { return &r.AllowedACLs },
		"Other Keepit roles that a request for a token may ask for in place of this role's acl."),
	route.Bind("lifetime", route.Lifetime,
		func(r *store.Role) *period.Period { return &r.Lifetime },
		"How long each token lives at Keepit, such as 1h or P1M, from 10 seconds. Its lease ends no later, and "+
			"cannot be renewed past that."),
	route.Bind("expires", route.Timestamp,
		func(r *store.Role) *time.Time { return &r.Expires },
		"A fixed time, in RFC 3339, at which all of the role's tokens end. After it, the role issues no tokens."),
	route.Bind("singleuse", route.Flag,
		func(r *store.Role) *bool { return &r.SingleUse },
		"Set this to true for tokens that work for one request only. Their leases cannot be renewed."),
	route.Bind("ttl", route.PeriodFrom(time.Second),
		func(r *store.Role) *period.Period { return &r.TTL },
		"How long a token's lease lasts until it is renewed, such as 15m. Vault deletes the token when its lease "+
			"ends. By default, the mount's default lease time."),
	route.Bind("max_ttl", route.PeriodFrom(grant.MinLife),
		func(r *store.Role) *period.Period { return &r.MaxTTL },
		"The longest that a token and its lease can last, renewals included, from 10 seconds. By default, the "+
			"mount's maximum lease time."),
	route.Bind("descr", route.Template,
		func(r *store.Role) *nametemplate.Template { return &r.Descr },
		"A template for each token's description at Keepit, such as {{.RoleName}} for {{.DisplayName}}."),
	route.Bind("credential_mode", route.CredentialMode,
		func(r *store.Role) *store.CredentialMode { return &r.CredentialMode },
		"Who makes a token's name and password. With generated (the default) Keepit does, and with assigned Vault "+
			"does."),
	route.Bind("username_template", route.Template,
		func(r *store.Role) *nametemplate.Template { return &r.UsernameTemplate },
		"A template for the tokens' names when credential_mode is assigned. It must give a new name every time, so "+
			"include {{.TokenID}} or {{random 12}}."),
	route.Bind("password_policy", route.Word,
		func(r *store.Role) *string { return &r.PasswordPolicy },
		"The name of the Vault password policy for the tokens' passwords when credential_mode is assigned. By "+
			"default, the password_policy in config."),
	route.Bind("account_id", route.AccountID,
		func(r *store.Role) *string { return &r.AccountID },
		"The id of the Keepit subaccount in which the role makes its tokens. By default, the account_id in config."),
	route.Bind("allowed_account_ids", route.AccountList,
		func(r *store.Role) *[]string { return &r.AllowedAccounts },
		"The ids of the Keepit accounts that a request may name in creds/<name>/<account id>, or * for any "+
			"subaccount."),
	route.Bind("account_required", route.Flag,
		func(r *store.Role) *bool { return &r.AccountRequired },
		"Set this to true to refuse a request to creds/<name> that names no account, which would otherwise get a "+
			"token in the role's own account. It needs allowed_account_ids."),
	route.Bind("connectors", route.ConnectorList,
		func(r *store.Role) *[]string { return &r.Connectors },
		"The Keepit connectors to which each token is given access, by name or GUID, or all for every one. This adds "+
			"access, and cannot take any away."),
	route.Bind("max_tokens", route.Count,
		func(r *store.Role) *int { return &r.MaxTokens },
		"The most tokens that the role may have at one time. A request beyond that is refused with 429. The default "+
			"of 0 is no limit."),
}

func (b *backend) rolePaths() []*framework.Path {
	list := route.ListRoute{
		Pattern: "roles/?$",
		Noun:    "roles",
		Node:    route.AnyNode,
		Handler: route.Stored(b.roles, roleFields.Show),
		Summary: "List the roles.",
		Keys:    "The names of the roles.",
		KeyInfo: "The fields of each role, by its name.",
		Help: `Lists the roles by name. Add -detailed to see the fields of each.

  vault list keepit/roles`,
	}
	read := route.Operation(route.AnyNode, b.readRole, "Read a role.", roleFields.ResponseSchema())
	write := route.Operation(route.PrimaryNode, b.writeRole, "Create a role, or change the given fields of one.", nil)
	patch := route.Operation(route.PrimaryNode, b.writeRole, "Change the given fields of a role.", nil)
	remove := route.Operation(route.PrimaryNode, b.deleteRole,
		"Delete a role. Its leases can no longer be renewed.", nil)
	return []*framework.Path{list.Path(), {
		Pattern:        "roles/(?P<name>.+)",
		DisplayAttrs:   route.Display("", "role"),
		Fields:         roleFields.RequestSchemaWith("name", "The name of the role. Letter case matters."),
		ExistenceCheck: route.Exists(b.roles.Find),
		Operations: route.Operations{
			logical.ReadOperation:   read,
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  patch,
			logical.DeleteOperation: remove,
		},
		HelpSynopsis: "Define what tokens creds/<name> issues.",
		HelpDescription: `A role says which rights its tokens have at Keepit, and how long they last. Most
roles need only acl, ttl and lifetime.

  vault write keepit/roles/backup-reader acl=Audit ttl=1h lifetime=24h

A token ends at Keepit after the least of lifetime, max_ttl, the time to expires
and the mount's maximum lease time. A write keeps the fields that it omits, and
an empty value unsets one.`,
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
