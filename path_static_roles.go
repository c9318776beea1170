package keepit

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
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

// changingStatic runs a write or a delete. Holding the config's lock keeps a
// token from becoming the root, or another role's, between check and take-over.
func (b *backend) changingStatic(ctx context.Context, name string, change func(*staticState) error) error {
	if err := store.CheckName(name); err != nil {
		return err
	}
	release, err := b.conns.BeginChange(ctx)
	if err != nil {
		return err
	}
	defer release()
	state := b.statics.of(name)
	if err := state.Acquire(ctx); err != nil {
		return err
	}
	defer state.Release()
	return change(state)
}

func (b *backend) writeStaticRole(ctx context.Context, req *request) (*logical.Response, error) {
	err := b.changingStatic(ctx, req.name, func(state *staticState) error {
		old, err := b.staticRoles.Find(ctx, req.name)
		if err != nil {
			return err
		}
		if old == nil {
			return b.createStaticRole(ctx, req, state)
		}
		r := *old
		if err := b.parseStaticRole(ctx, &r, req); err != nil {
			return err
		}
		return b.staticRoles.Put(ctx, &r)
	})
	if err != nil {
		return nil, err
	}
	b.events.Announce(ctx, "static-role-write", req.Path, "name", req.name)
	return nil, nil
}

func (b *backend) createStaticRole(ctx context.Context, req *request, state *staticState) error {
	if req.Operation == logical.PatchOperation {
		return problem.NotFoundf("there is no static role %q to patch", req.name)
	}
	r := &store.StaticRole{Name: req.name}
	if err := b.parseStaticRole(ctx, r, req); err != nil {
		return err
	}
	if err := b.staticRoles.CheckNewName(ctx, req.name); err != nil {
		return err
	}
	conn, err := b.conns.WithAccount(ctx)
	if err != nil {
		return err
	}
	return b.takeOver(ctx, conn, r, state)
}

func (b *backend) parseStaticRole(ctx context.Context, r *store.StaticRole, req *request) error {
	held := r.Username
	wrong := staticRoleFields.apply(r, req)
	switch {
	case r.Username == "":
		wrong.Addf("username", "it is required")
	case held != "" && r.Username != held:
		wrong.Addf("username", "it cannot be changed; delete the static role and create another")
	default:
		wrong.Check("username", keepitapi.CheckTokenName(r.Username))
	}
	if r.RotationPeriod.IsZero() {
		wrong.Addf("rotation_period", "it is required")
	}
	if req.has("password_policy") {
		wrong.Check("password_policy", b.passwords.CheckPolicy(ctx, r.PasswordPolicy))
	}
	return wrong.Err()
}

func (b *backend) deleteStaticRole(ctx context.Context, req *request) (*logical.Response, error) {
	return nil, b.changingStatic(ctx, req.name, func(state *staticState) error {
		if r, err := b.staticRoles.Find(ctx, req.name); r == nil && !errors.Is(err, store.ErrDamaged) {
			return err
		}
		if err := b.staticRoles.Delete(ctx, req.name); err != nil {
			return err
		}
		state.rotations.Clear()
		state.signIns.Clear()
		state.lastCheck = signInCheck{}
		b.events.Announce(ctx, "static-role-delete", req.Path, "name", req.name)
		return nil
	})
}
