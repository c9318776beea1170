package setup

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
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

// roleWrite is one write of a role. Its checks correct the role's spellings, and collect the mistakes.
type roleWrite struct {
	store.Edit[store.Role]
	// role has the write's fields set, and old is the role as it was.
	role, old *store.Role
	wrong     problem.Mistakes
	// conn is nil while the mount has no config.
	conn *connection.Conn
	view *server.View
}

// checkACLs also puts the names into Keepit's spelling.
func (w *roleWrite) checkACLs(ctx context.Context) {
	r := w.role
	if r.ACL == "" {
		w.wrong.Addf("acl", "it is required, as Keepit gives a token without one all of the root credential's rights")
		return
	}
	if w.Gives("acl") || w.Gives("allowed_acls") || w.Gives("account_id") {
		known := aclsForRole(ctx, w.conn, r, w.Warnings)
		var err error
		r.ACL, err = known.Spell(r.ACL)
		w.wrong.Check("acl", err)
		r.AllowedACLs, err = known.SpellAll(r.AllowedACLs)
		w.wrong.Check("allowed_acls", err)
	}
	if w.conn != nil {
		w.wrong.Check("acl", w.conn.CheckAllowed(r.ACL))
		w.wrong.Check("allowed_acls", w.conn.CheckAllowed(r.AllowedACLs...))
	}
}

func aclsForRole(ctx context.Context, conn *connection.Conn, r *store.Role, w *problem.Warnings) grant.ACLNames {
	if conn == nil {
		return grant.UncheckedACLs("the mount is not configured yet", w)
	}
	var known grant.ACLNames
	if account := cmp.Or(r.AccountID, conn.AccountID); account == "" {
		known = grant.UncheckedACLs("the account id is not known yet", w)
	} else {
		known = connection.LookUpACLs(ctx, conn.Client, account, w)
	}
	if !known.FromKeepit {
		known.Names = slices.Concat(known.Names, conn.AllowedACLs)
	}
	if len(r.AllowedAccounts) > 0 {
		return known.WithCustomers()
	}
	return known
}

// checkAccounts also drops repeats.
func (w *roleWrite) checkAccounts() {
	r := w.role
	has := len(r.AllowedAccounts) > 0
	switch {
	case r.AccountRequired && !has && !w.wrong.Has("allowed_account_ids"):
		w.wrong.Addf("account_required", "the role would issue nothing without allowed_account_ids")
	case has && !r.AccountRequired && w.Gives("allowed_account_ids") && !w.Gives("account_required"):
		w.Warnf("creds/%s without an account still issues in the role's own account; "+
			"set account_required=true to refuse that, or false to keep it", r.Name)
	}
	seen := map[string]string{}
	r.AllowedAccounts = slices.DeleteFunc(slices.Clone(r.AllowedAccounts), func(id string) bool {
		other, repeated := seen[strings.ToLower(id)]
		seen[strings.ToLower(id)] = id
		if repeated && other != id {
			w.wrong.Addf("allowed_account_ids", "%s differs from %s only by letter case", id, other)
		}
		return repeated
	})
}

// checkConnectors looks the names up now, and not first when an application needs a token.
func (w *roleWrite) checkConnectors(ctx context.Context) {
	r := w.role
	conn := w.conn
	var err error
	r.Connectors, err = grant.SpellConnectors(r.Connectors)
	w.wrong.Check("connectors", err)
	if len(r.Connectors) == 0 || (!w.Gives("connectors") && !w.Gives("account_id")) {
		return
	}
	if conn == nil || cmp.Or(r.AccountID, conn.AccountID) == "" || len(r.AllowedAccounts) > 0 {
		if r.Connectors[0] == grant.AllConnectors {
			return
		}
		w.Warnf("connectors are not checked until a token is issued, as the account is not known yet")
		return
	}
	ctx = pace.WithPatience(ctx, conn.Patience(connection.SideQuestion))
	have, err := conn.Client.Once().ListConnectors(ctx, cmp.Or(r.AccountID, conn.AccountID))
	if err != nil {
		w.Warnf("connectors are not checked, and no token is issued until they can be: %s", err)
		return
	}
	_, err = grant.PickConnectors(r.Connectors, have)
	w.wrong.Check("connectors", err)
}

func (w *roleWrite) checkLimits(mountPoint string) {
	r := w.role
	now := time.Now()
	// A role that has run out can still be written back as it was read.
	if instant.HasPassed(r.Expires) && !r.Expires.Equal(w.old.Expires) {
		w.wrong.Addf("expires", "%s has already passed", instant.Format(r.Expires))
	} else if instant.HasPassed(r.Expires) {
		w.Warnf("the role's expires has passed, so it issues no tokens")
	}
	if !r.TTL.IsZero() && !r.MaxTTL.IsZero() && r.TTL.From(now) > r.MaxTTL.From(now) && !w.wrong.Has("max_ttl") {
		w.wrong.Addf("ttl", "it is longer than max_ttl")
	} else if !r.TTL.IsZero() && !r.Lifetime.IsZero() && r.TTL.From(now) > r.Lifetime.From(now) {
		w.Warnf("ttl is longer than lifetime, and a lease ends with its token")
	}
	if mountMax := w.view.MaxLeaseTTL(); mountMax > 0 {
		grant.WarnIfOver(r, mountMax, now, mountPoint, w.Warnings)
		if r.Lifetime.IsZero() && r.MaxTTL.IsZero() && r.Expires.IsZero() {
			w.Warnf("with neither lifetime, max_ttl nor expires, "+
				"each token lives at Keepit for the mount's maximum of %s unless its lease ends first",
				inDays(mountMax))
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
func (w *roleWrite) checkCredentials(ctx context.Context) {
	r := w.role
	sample := func() nametemplate.Data {
		return nametemplate.Data{
			RoleName:    r.Name,
			DisplayName: "token",
			EntityID:    "00000000-0000-0000-0000-000000000000",
			EntityName:  "entity",
			TokenID:     marker.NewTokenID(),
			ACL:         r.ACL,
		}
	}
	descr, err := grant.Describe(r, sample())
	if len(descr) > plain.MaxDescr {
		err = plain.CheckDescr(descr) // It would be cut for every caller.
	}
	w.wrong.Check("descr", err)

	first, err := grant.NameToken(r, sample())
	w.wrong.Check("username_template", err)
	if second, _ := grant.NameToken(r, sample()); err == nil && first == second {
		// With a name used twice, one lease's revocation could delete another's token.
		w.wrong.Addf("username_template", "it gives the same name twice; include {{.TokenID}} or {{random 12}}")
	}
	if w.Gives("password_policy") {
		w.wrong.Check("password_policy", w.view.CheckPasswordPolicy(ctx, r.PasswordPolicy))
	}
	if r.CredentialMode != store.ModeAssigned && (!r.UsernameTemplate.IsZero() || r.PasswordPolicy != "") {
		w.Warnf("username_template and password_policy have no effect unless credential_mode is %s", store.ModeAssigned)
	}
}
