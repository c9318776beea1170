package evidence

import (
	"fmt"
	"maps"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// Rights is what a token's rights in effect are measured against. One caller uses it at a time.
type Rights struct {
	// OfRoles is from the account's role list, and may lack any role.
	OfRoles map[string]keepitapi.Rights
	// Root is the root's entry, if it was needed and a listing has it.
	Root *keepitapi.ListedToken
	// Failure is why Keepit gave no role list or listing, if it may give one another time.
	Failure error

	// measured spares the work for thousands of tokens that have the same rights.
	measured map[grantedRights]Finding
}

// grantedRights are a token's role and its rights in effect, as a listing has them.
type grantedRights struct{ acl, eacl string }

// CompareRights takes any other acl as wider, as Keepit's roles have no known order.
func CompareRights(l *keepitapi.Listing, t *keepitapi.ListedToken, acl string, rights *Rights) Finding {
	switch got := t.ACL.Value(); {
	case t.Primary:
		return Finding{Wider: "it is a primary token, which is a login"}
	case acl == "": // A lease that has lost its record does not know the acl.
		return Finding{}
	case got == keepitapi.RoleOf(acl):
		return rights.excess(t.EACL.Value(), acl)
	case !l.ShowsACL:
		return Finding{Wider: rights.excess(t.EACL.Value(), acl).Wider, Unknown: "Keepit's listing shows no acls"}
	default:
		return Finding{Wider: fmt.Sprintf("its acl is %s and not %q", problem.Quoted(got), acl)}
	}
}

// excess says what a token may do that its acl does not allow. In Keepit's
// documented listing eacl is empty, and then the acl is all there is to compare.
func (r *Rights) excess(eacl, acl string) Finding {
	if r == nil || eacl == "" {
		return Finding{}
	}
	key := grantedRights{acl: acl, eacl: eacl}
	f, known := r.measured[key]
	if !known {
		f = r.measure(keepitapi.ParseRights(eacl), acl)
		if r.measured == nil {
			r.measured = map[grantedRights]Finding{}
		}
		r.measured[key] = f
	}
	return f
}

func (r *Rights) measure(inEffect keepitapi.Rights, acl string) Finding {
	switch allowed := r.OfRoles[acl]; {
	case inEffect == nil:
		return Finding{Unmeasured: "its rights in effect are in an unknown notation"}
	case allowed != nil:
		extra := inEffect.Beyond(allowed)
		if len(extra) == 0 {
			return Finding{}
		}
		example := problem.Quoted(extra[0])
		return Finding{Wider: fmt.Sprintf("its eacl has %d rights that %s lacks, such as %s", len(extra), acl, example)}
	case r.areTheRoots(inEffect, acl):
		return Finding{Wider: fmt.Sprintf("it is listed as %s, but its eacl is the root's", acl)}
	case r.Failure != nil:
		return Finding{Unknown: fmt.Sprintf("its rights in effect were not compared: %s", r.Failure)}
	}
	return Finding{Unmeasured: fmt.Sprintf("Keepit does not say what rights %s has", acl)}
}

// areTheRoots reports whether a token has exactly the rights of a root whose acl is another one.
func (r *Rights) areTheRoots(inEffect keepitapi.Rights, acl string) bool {
	if r.Root == nil || r.Root.ACL.Value() == "" || r.Root.ACL.Value() == acl {
		return false
	}
	return maps.Equal(inEffect, keepitapi.ParseRights(r.Root.EACL.Value()))
}
