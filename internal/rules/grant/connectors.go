package grant

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/redact"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// AllConnectors stands, in a role, for every connector that the account has at each issue.
const AllConnectors = "all"

// MaxConnectors bounds a role's list of connectors.
const MaxConnectors = 100

// SpellConnectors checks a role's list, and drops its repeats.
func SpellConnectors(typed []string) (names []string, err error) {
	for _, name := range typed {
		if strings.EqualFold(name, AllConnectors) {
			name = AllConnectors
		}
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if len(names) > 1 && slices.Contains(names, AllConnectors) {
		return nil, errors.New("all stands alone and cannot be listed with other connectors; " +
			"for a connector that is named all, give its GUID")
	}
	return names, nil
}

// fixedAccess are the roles whose access to connectors Keepit does not let anyone change.
var fixedAccess = []string{"MasterAdmin", "ComplianceAdmin", "SsoAdmin", "Audit"}

// HasFixedAccess reports whether granting a connector cannot change what an acl sees.
func HasFixedAccess(acl string) bool { return slices.Contains(fixedAccess, acl) }

// WarnOfFixedAccess warns of each acl of a role to which its connectors make no difference.
func WarnOfFixedAccess(r *store.Role, w *problem.Warnings) {
	for _, acl := range fixedAccess {
		if len(r.Connectors) > 0 && (r.ACL == acl || slices.Contains(r.AllowedACLs, acl)) {
			w.Warnf("Keepit does not let connector access be changed for %s, "+
				"so connectors neither widens nor narrows such a token, and Keepit may refuse the grant", acl)
		}
	}
}

// PickConnectors returns the connectors that a role's names and GUIDs mean. All
// stands for those that the root can access, as no other can be granted.
func PickConnectors(wanted []string, have []keepitapi.Connector) (picked []keepitapi.Connector, err error) {
	if slices.Contains(wanted, AllConnectors) {
		return slices.DeleteFunc(slices.Clone(have), func(c keepitapi.Connector) bool { return !c.Accessible }), nil
	}
	for _, name := range wanted {
		switch found := matchConnectors(name, have); {
		case len(found) == 0:
			return nil, fmt.Errorf("the account has no connector %s; it has %s", problem.Quoted(name), choices(have))
		case len(found) > 1:
			return nil, fmt.Errorf("%s could mean any of %s; give the GUID", problem.Quoted(name), choices(found))
		case !found[0].Accessible:
			return nil, fmt.Errorf("%s is not accessible to the root credential, which therefore cannot grant it; "+
				"in Keepit, give the user who owns that credential access to it", choices(found))
		case !slices.Contains(picked, found[0]):
			picked = append(picked, found[0])
		}
	}
	return picked, nil
}

// matchConnectors prefers a GUID to a name, and a name as it is written to one in other letter case.
func matchConnectors(name string, have []keepitapi.Connector) []keepitapi.Connector {
	for _, differs := range []func(keepitapi.Connector) bool{
		func(c keepitapi.Connector) bool { return !strings.EqualFold(c.GUID, name) },
		func(c keepitapi.Connector) bool { return c.Name != name },
		func(c keepitapi.Connector) bool { return !strings.EqualFold(c.Name, name) },
	} {
		if found := slices.DeleteFunc(slices.Clone(have), differs); len(found) > 0 {
			return found
		}
	}
	return nil
}

func choices(connectors []keepitapi.Connector) string {
	shown := make([]string, min(len(connectors), MaxConnectors))
	for i := range shown {
		shown[i] = fmt.Sprintf("%s (%s)", problem.Quoted(connectors[i].Name), redact.Excerpt(connectors[i].GUID))
	}
	return cmp.Or(strings.Join(shown, ", "), "none")
}

// stillGrants reports whether a role names every connector that it once did.
func stillGrants(r *store.Role, once []string) bool {
	isDropped := func(name string) bool { return !slices.Contains(r.Connectors, name) }
	return slices.Contains(r.Connectors, AllConnectors) || !slices.ContainsFunc(once, isDropped)
}
