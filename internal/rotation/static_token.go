package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// checkStaticToken refuses a token whose password a static role must not hold. It runs at the take-over
// and before every change, as the token may have been deleted at Keepit, and its name given to another.
func checkStaticToken(cfg *store.Config, r *store.StaticRole, listed *keepitapi.ListedToken) error {
	acl := listed.ACL.Value()
	hasOtherACL := r.ACL != "" && acl != "" && acl != r.ACL
	isMadeLater := !r.CreatedAt.IsZero() && listed.Created.After(r.CreatedAt)
	switch allowed := cfg.AllowedStaticACLs; {
	case listed.Primary:
		return errors.New("it is a person's login; a static role takes only an API token")
	case marker.In(listed.DescrStart) != marker.Marker{}:
		return errors.New("the token was made by a Vault mount, which will delete it or depends on its password")
	case len(allowed) > 0 && !slices.Contains(allowed, acl):
		return fmt.Errorf("the token's acl is listed as %s, which is not in the mount's allowed_static_acls (%s)",
			problem.Quoted(acl), strings.Join(allowed, ", "))
	case hasOtherACL && isMadeLater:
		return fmt.Errorf("it is a newer token than the one that the role took over, and has the acl %s and not %s",
			problem.Quoted(acl), problem.Quoted(r.ACL))
	}
	return nil
}

// noteIdentity keeps what checkStaticToken goes by, from a token that has passed it.
func noteIdentity(r *store.StaticRole, listed *keepitapi.ListedToken) {
	r.ACL = cmp.Or(listed.ACL.Value(), r.ACL)
	r.CreatedAt = cmp.Or(listed.Created, r.CreatedAt)
}

// lookUpStaticToken returns a fresh listing that has the role's token, if the role may change its password.
func lookUpStaticToken(ctx context.Context, conn *connection.Conn, r *store.StaticRole) (*keepitapi.Listing, error) {
	list, listed, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	if err != nil {
		return nil, err
	}
	if err := checkStaticToken(&conn.Config, r, listed); err != nil {
		return nil, problem.Upstreamf("the password of %s is left as it is, as %w; "+
			"correct that, or delete the static role", problem.Quoted(r.Username), err)
	}
	noteIdentity(r, listed)
	return list, nil
}
