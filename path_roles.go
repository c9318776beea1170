package keepit

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/period"
)

var roleFields = fields[store.Role]{
	bind("acl", word, func(r *store.Role) *string { return &r.ACL },
		"The Keepit role that tokens get, such as ReadOnlySupport. Required."),
	bind("allowed_acls", aclList, func(r *store.Role) *[]string { return &r.AllowedACLs },
		"Other Keepit roles that a request may ask for in place of acl."),
	bind("lifetime", lifetimePeriod, func(r *store.Role) *period.Period { return &r.Lifetime },
		"How long a token lives at Keepit, such as 1h or P1M. From 10 seconds."),
	bind("expires", timestamp, func(r *store.Role) *time.Time { return &r.Expires },
		"A time at which all of the role's tokens end, in RFC 3339."),
	bind("singleuse", boolean, func(r *store.Role) *bool { return &r.SingleUse },
		"Whether a token works for one request only. Its lease cannot be renewed."),
	bind("ttl", periodFrom(time.Second), func(r *store.Role) *period.Period { return &r.TTL },
		"How long a lease lasts unless it is renewed. By default, the mount's default."),
	bind("max_ttl", periodFrom(grant.MinLife), func(r *store.Role) *period.Period { return &r.MaxTTL },
		"The longest that a token and its lease can last. From 10 seconds."),
	bind("descr", templateText, func(r *store.Role) *nametemplate.Template { return &r.Descr },
		"A template for the token's description at Keepit."),
	bind("credential_mode", modeText, func(r *store.Role) *store.CredentialMode { return &r.CredentialMode },
		"generated (the default): Keepit makes the name and password. assigned: Vault does."),
	bind("username_template", templateText, func(r *store.Role) *nametemplate.Template { return &r.UsernameTemplate },
		"A template for assigned names. It must give a new name every time."),
	bind("password_policy", word, func(r *store.Role) *string { return &r.PasswordPolicy },
		"The Vault password policy for assigned passwords. By default, the mount's."),
	bind("account_id", accountText, func(r *store.Role) *string { return &r.AccountID },
		"A subaccount in which to create the tokens. By default, the mount's account."),
	bind("max_tokens", count, func(r *store.Role) *int { return &r.MaxTokens },
		"The most tokens that the role may have at a time; 0 is no limit."),
}

func (b *backend) rolePaths() []*framework.Path {
	write := operation(primaryNode, b.writeRole, "Create a role, or change the given fields of one.", nil)
	return []*framework.Path{{
		Pattern:      "roles/?$",
		DisplayAttrs: display("", "roles"),
		Fields:       plainPageFields.requestSchema(),
		Operations: operations{
			logical.ListOperation: operation(anyNode, b.listRoles, "List the roles.", listSchema("The roles' names.", "Each role's fields.")),
		},
		HelpSynopsis:    "List the roles.",
		HelpDescription: "Lists the roles by name. key_info has the fields of each.",
	}, {
		Pattern:        "roles/(?P<name>.+)",
		DisplayAttrs:   display("", "role"),
		Fields:         roleFields.requestSchemaWith("name", "The role's name. Letter case matters."),
		ExistenceCheck: exists(func(ctx context.Context, name string) (*store.Role, error) { return b.roles.Find(ctx, name) }),
		Operations: operations{
			logical.ReadOperation:   operation(anyNode, b.readRole, "Read a role.", roleFields.responseSchema()),
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  operation(primaryNode, b.writeRole, "Change the given fields of a role.", nil),
			logical.DeleteOperation: operation(primaryNode, b.deleteRole, "Delete a role. Its leases can no longer be renewed.", nil),
		},
		HelpSynopsis: "Define what tokens creds/<name> issues.",
		HelpDescription: `A role fixes a token's rights and its longest life: the least of lifetime,
max_ttl, the time to expires and the mount's maximum. A write keeps the fields
that it omits; an empty value unsets one.`,
	}}
}

func (b *backend) listRoles(ctx context.Context, req *request) (*logical.Response, error) {
	return listStored(ctx, b.roles.Folder, req, roleFields.show)
}

func (b *backend) readRole(ctx context.Context, req *request) (*logical.Response, error) {
	r, err := b.roles.Find(ctx, req.name)
	if r == nil {
		return nil, err
	}
	return roleFields.respond(r), nil
}

func (b *backend) writeRole(ctx context.Context, req *request) (*logical.Response, error) {
	if err := b.changingRoles.Acquire(ctx); err != nil {
		return nil, err
	}
	defer b.changingRoles.Release()

	old, err := b.roles.Find(ctx, req.name)
	if err != nil {
		return nil, err
	}
	if old == nil {
		if req.Operation == logical.PatchOperation {
			return nil, problem.NotFoundf("there is no role %q to patch", req.name)
		}
		if err := b.roles.CheckNewName(ctx, req.name); err != nil {
			return nil, err
		}
		old = &store.Role{Name: req.name, CredentialMode: store.ModeGenerated}
	}
	conn, err := b.conns.Find(ctx)
	if err != nil {
		return nil, err
	}

	r := *old
	wrong := roleFields.apply(&r, req)
	checkRoleACLs(ctx, conn, &r, req, &wrong)
	b.checkRoleLimits(&r, old, req, &wrong)
	b.checkRoleCredentials(ctx, &r, req, &wrong)
	if err := wrong.Err(); err != nil {
		return nil, err
	}
	if err := b.roles.Put(ctx, &r); err != nil {
		return nil, err
	}
	b.events.Announce(ctx, "role-write", req.Path, "name", r.Name)
	return nil, nil
}

// checkRoleACLs also puts the names into Keepit's spelling.
func checkRoleACLs(ctx context.Context, conn *connection.Conn, r *store.Role, req *request, wrong *problem.Mistakes) {
	if r.ACL == "" {
		wrong.Addf("acl", "it is required, as Keepit gives a token without one all of the root's rights")
		return
	}
	if req.has("acl") || req.has("allowed_acls") || req.has("account_id") {
		known := aclsForRole(ctx, conn, r, &req.Warnings)
		var err error
		r.ACL, err = known.Spell(r.ACL)
		wrong.Check("acl", err)
		r.AllowedACLs, err = known.SpellAll(r.AllowedACLs)
		wrong.Check("allowed_acls", err)
	}
	if conn != nil {
		wrong.Check("acl", conn.CheckAllowed(r.ACL))
		wrong.Check("allowed_acls", conn.CheckAllowed(r.AllowedACLs...))
	}
}

func aclsForRole(ctx context.Context, conn *connection.Conn, r *store.Role, w *problem.Warnings) (known grant.ACLNames) {
	if conn == nil {
		return grant.UncheckedACLs("the mount is not configured yet", w)
	}
	if account := cmp.Or(r.AccountID, conn.AccountID); account == "" {
		known = grant.UncheckedACLs("the account id is not known yet", w)
	} else {
		known = connection.LookUpACLs(ctx, conn.Client, account, w)
	}
	if !known.FromKeepit {
		known.Names = slices.Concat(known.Names, conn.AllowedACLs)
	}
	return known
}

func (b *backend) checkRoleLimits(r, old *store.Role, req *request, wrong *problem.Mistakes) {
	now := time.Now()
	// A role that has run out can still be written back as it was read.
	if instant.HasPassed(r.Expires) && !r.Expires.Equal(old.Expires) {
		wrong.Addf("expires", "%s has already passed", instant.Format(r.Expires))
	} else if instant.HasPassed(r.Expires) {
		req.Warnf("the role's expires has passed, so it issues no tokens")
	}
	if !r.TTL.IsZero() && !r.MaxTTL.IsZero() && r.TTL.From(now) > r.MaxTTL.From(now) {
		wrong.Addf("ttl", "it is longer than max_ttl")
	} else if !r.TTL.IsZero() && !r.Lifetime.IsZero() && r.TTL.From(now) > r.Lifetime.From(now) {
		req.Warnf("ttl is longer than lifetime, and a lease ends with its token")
	}
	if mountMax := b.System().MaxLeaseTTL(); mountMax > 0 {
		grant.WarnIfOver(r, mountMax, now, req.MountPoint, &req.Warnings)
	}
}

// checkRoleCredentials tries the templates and the policy now, and not first
// when an application needs a token.
func (b *backend) checkRoleCredentials(ctx context.Context, r *store.Role, req *request, wrong *problem.Mistakes) {
	sample := func() nametemplate.Data {
		return nametemplate.Data{RoleName: r.Name, DisplayName: "token", EntityID: "00000000-0000-0000-0000-000000000000", TokenID: marker.NewTokenID(), ACL: r.ACL}
	}
	_, err := grant.Describe(r, sample())
	wrong.Check("descr", err)

	first, err := grant.NameToken(r, sample())
	wrong.Check("username_template", err)
	if second, _ := grant.NameToken(r, sample()); err == nil && first == second {
		// With a name used twice, one lease's revocation could delete another's token.
		wrong.Addf("username_template", "it gives the same name twice; include {{.TokenID}} or {{random 12}}")
	}
	if req.has("password_policy") {
		wrong.Check("password_policy", b.passwords.CheckPolicy(ctx, r.PasswordPolicy))
	}
	if r.CredentialMode != store.ModeAssigned && (!r.UsernameTemplate.IsZero() || r.PasswordPolicy != "") {
		req.Warnf("username_template and password_policy have no effect unless credential_mode is %s", store.ModeAssigned)
	}
}

func (b *backend) deleteRole(ctx context.Context, req *request) (*logical.Response, error) {
	if err := b.changingRoles.Acquire(ctx); err != nil {
		return nil, err
	}
	defer b.changingRoles.Release()
	if r, err := b.roles.Find(ctx, req.name); r == nil && !errors.Is(err, store.ErrDamaged) {
		return nil, err
	}
	if err := b.roles.Delete(ctx, req.name); err != nil {
		return nil, err
	}
	b.events.Announce(ctx, "role-delete", req.Path, "name", req.name)
	return nil, nil
}
