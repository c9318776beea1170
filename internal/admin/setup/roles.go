package setup

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// Roles writes and deletes roles.
type Roles struct {
	conns  *connection.Source
	roles  *store.Roles
	view   *server.View
	events *server.Events
}

// NewRoles returns a mount's Roles.
func NewRoles(conns *connection.Source, roles *store.Roles, view *server.View, events *server.Events) *Roles {
	return &Roles{conns: conns, roles: roles, view: view, events: events}
}

// Write creates a role, or changes the given fields of one.
func (s *Roles) Write(ctx context.Context, name, mountPoint string, edit store.Edit[store.Role]) error {
	old, done, err := s.roles.BeginWrite(ctx, name)
	defer done()
	if err != nil {
		return err
	}
	if old == nil {
		if edit.IsPatch {
			return problem.NotFoundf("there is no role %q to patch", name)
		}
		if err := s.roles.CheckNewName(ctx, name); err != nil {
			return err
		}
		old = &store.Role{Name: name, CredentialMode: store.ModeGenerated}
	}
	conn, err := s.conns.Find(ctx)
	if err != nil {
		return err
	}

	r := *old
	wrong := edit.Apply(&r)
	checkACLs(ctx, conn, &r, edit, &wrong)
	checkAccounts(&r, edit, &wrong)
	checkConnectors(ctx, conn, &r, edit, &wrong)
	grant.WarnOfFixedAccess(&r, edit.Warnings)
	s.checkLimits(&r, old, mountPoint, edit, &wrong)
	s.checkCredentials(ctx, &r, edit, &wrong)
	if err := wrong.Err(); err != nil {
		return err
	}
	if err := s.roles.Put(ctx, &r); err != nil {
		return err
	}
	s.events.Announce(ctx, "role-write", "roles/"+name, "roles/"+name, "name", r.Name)
	return nil
}

// checkACLs also puts the names into Keepit's spelling.
func checkACLs(ctx context.Context, conn *connection.Conn, r *store.Role, edit store.Edit[store.Role], wrong *problem.Mistakes) {
	if r.ACL == "" {
		wrong.Addf("acl", "it is required, as Keepit gives a token without one all of the root's rights")
		return
	}
	if edit.Gives("acl") || edit.Gives("allowed_acls") || edit.Gives("account_id") {
		known := aclsForRole(ctx, conn, r, edit.Warnings)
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

// checkAccounts also drops repeats.
func checkAccounts(r *store.Role, edit store.Edit[store.Role], wrong *problem.Mistakes) {
	switch has := len(r.AllowedAccounts) > 0; {
	case r.AccountRequired && !has && !wrong.Has("allowed_account_ids"):
		wrong.Addf("account_required", "the role would issue nothing without allowed_account_ids")
	case has && !r.AccountRequired && edit.Gives("allowed_account_ids") && !edit.Gives("account_required"):
		edit.Warnf("creds/%s without an account still issues in the role's own account; set account_required=true to refuse that, or false to keep it", r.Name)
	}
	seen := map[string]string{}
	r.AllowedAccounts = slices.DeleteFunc(slices.Clone(r.AllowedAccounts), func(id string) bool {
		other, repeated := seen[strings.ToLower(id)]
		if seen[strings.ToLower(id)] = id; repeated && other != id {
			wrong.Addf("allowed_account_ids", "%s differs from %s only by letter case", id, other)
		}
		return repeated
	})
}

// checkConnectors looks the names up now, and not first when an application needs a token.
func checkConnectors(ctx context.Context, conn *connection.Conn, r *store.Role, edit store.Edit[store.Role], wrong *problem.Mistakes) {
	var err error
	r.Connectors, err = grant.SpellConnectors(r.Connectors)
	wrong.Check("connectors", err)
	if len(r.Connectors) == 0 || (!edit.Gives("connectors") && !edit.Gives("account_id")) {
		return
	}
	if conn == nil || cmp.Or(r.AccountID, conn.AccountID) == "" || len(r.AllowedAccounts) > 0 {
		if r.Connectors[0] == grant.AllConnectors {
			return
		}
		edit.Warnf("connectors are not checked until a token is issued, as the account is not known yet")
		return
	}
	ctx, cancel := context.WithTimeout(ctx, connection.SideQuestion)
	defer cancel()
	have, err := conn.Client.Once().ListConnectors(ctx, cmp.Or(r.AccountID, conn.AccountID))
	if err != nil {
		edit.Warnf("connectors are not checked, and no token is issued until they can be: %s", err)
		return
	}
	_, err = grant.PickConnectors(r.Connectors, have)
	wrong.Check("connectors", err)
}

func (s *Roles) checkLimits(r, old *store.Role, mountPoint string, edit store.Edit[store.Role], wrong *problem.Mistakes) {
	now := time.Now()
	// A role that has run out can still be written back as it was read.
	if instant.HasPassed(r.Expires) && !r.Expires.Equal(old.Expires) {
		wrong.Addf("expires", "%s has already passed", instant.Format(r.Expires))
	} else if instant.HasPassed(r.Expires) {
		edit.Warnf("the role's expires has passed, so it issues no tokens")
	}
	if !r.TTL.IsZero() && !r.MaxTTL.IsZero() && r.TTL.From(now) > r.MaxTTL.From(now) && !wrong.Has("max_ttl") {
		wrong.Addf("ttl", "it is longer than max_ttl")
	} else if !r.TTL.IsZero() && !r.Lifetime.IsZero() && r.TTL.From(now) > r.Lifetime.From(now) {
		edit.Warnf("ttl is longer than lifetime, and a lease ends with its token")
	}
	if mountMax := s.view.MaxLeaseTTL(); mountMax > 0 {
		grant.WarnIfOver(r, mountMax, now, mountPoint, edit.Warnings)
		if r.Lifetime.IsZero() && r.MaxTTL.IsZero() && r.Expires.IsZero() {
			edit.Warnf("with neither lifetime, max_ttl nor expires, each token lives at Keepit for the mount's maximum of %s unless its lease ends first", inDays(mountMax))
		}
	}
}

func inDays(d time.Duration) string {
	const day = 24 * time.Hour
	if d%day == 0 {
		return plain.Count(int(d/day), "day")
	}
	return d.String()
}

// checkCredentials tries the templates and the policy now, and not first
// when an application needs a token.
func (s *Roles) checkCredentials(ctx context.Context, r *store.Role, edit store.Edit[store.Role], wrong *problem.Mistakes) {
	sample := func() nametemplate.Data {
		return nametemplate.Data{RoleName: r.Name, DisplayName: "token", EntityID: "00000000-0000-0000-0000-000000000000", EntityName: "entity", TokenID: marker.NewTokenID(), ACL: r.ACL}
	}
	descr, err := grant.Describe(r, sample())
	if len(descr) > plain.MaxDescr {
		err = plain.CheckDescr(descr) // It would be cut for every caller.
	}
	wrong.Check("descr", err)

	first, err := grant.NameToken(r, sample())
	wrong.Check("username_template", err)
	if second, _ := grant.NameToken(r, sample()); err == nil && first == second {
		// With a name used twice, one lease's revocation could delete another's token.
		wrong.Addf("username_template", "it gives the same name twice; include {{.TokenID}} or {{random 12}}")
	}
	if edit.Gives("password_policy") {
		wrong.Check("password_policy", s.view.CheckPasswordPolicy(ctx, r.PasswordPolicy))
	}
	if r.CredentialMode != store.ModeAssigned && (!r.UsernameTemplate.IsZero() || r.PasswordPolicy != "") {
		edit.Warnf("username_template and password_policy have no effect unless credential_mode is %s", store.ModeAssigned)
	}
}

// Delete deletes a role. Its leases can no longer be renewed.
func (s *Roles) Delete(ctx context.Context, name string) error {
	r, done, err := s.roles.BeginWrite(ctx, name)
	defer done()
	if r == nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	if err := s.roles.Delete(ctx, name); err != nil {
		return err
	}
	s.events.AnnounceDeletion(ctx, "role-delete", "roles/"+name, "name", name)
	return nil
}
