package evidence

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// rounding is how far two accounts of one moment may differ.
const rounding = time.Second

// Rights is what a token's rights in effect are measured against. One caller uses it at a time.
type Rights struct {
	// OfRoles is from the account's role list, and may lack any role.
	OfRoles map[string]keepitapi.Rights
	// Root is the root's entry, if it was needed and a listing has it.
	Root *keepitapi.ListedToken
	// Failure is Keepit's, if it failed to say what it may say another time.
	Failure error

	// measured is by acl and eacl, which thousands of tokens share.
	measured map[[2]string]Finding
}

// Compare returns how a listed token's rights and life differ from its record.
// Without rights, those in effect are not looked at.
func Compare(l *keepitapi.Listing, t *keepitapi.ListedToken, want *store.Record, rights *Rights) Finding {
	acl, f := CompareRights(l, t, want.ACL, rights), compareExpiry(l, t, want)
	f.Wider, f.Unknown, f.Unmeasured = cmp.Or(acl.Wider, f.Wider), cmp.Or(acl.Unknown, f.Unknown), acl.Unmeasured
	return f
}

// CompareRights takes any other acl as wider, as Keepit's roles have no known order.
func CompareRights(l *keepitapi.Listing, t *keepitapi.ListedToken, acl string, rights *Rights) Finding {
	switch got := t.ACL.Value(); {
	case t.Primary:
		return Finding{Wider: "it is a primary token, which is a login"}
	case acl == "": // A lease that has lost its record does not know it.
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
	f, known := r.measured[[2]string{eacl, acl}]
	if known {
		return f
	}
	switch inEffect, allowed := keepitapi.ParseRights(eacl), r.OfRoles[acl]; {
	case inEffect == nil:
		f.Unmeasured = "its rights in effect are in an unknown notation"
	case allowed != nil:
		if extra := inEffect.Beyond(allowed); len(extra) > 0 {
			f.Wider = fmt.Sprintf("its eacl has %d rights that %s lacks, such as %s", len(extra), acl, problem.Quoted(extra[0]))
		}
	case r.Root != nil && !slices.Contains([]string{"", acl}, r.Root.ACL.Value()) && maps.Equal(inEffect, keepitapi.ParseRights(r.Root.EACL.Value())):
		f.Wider = fmt.Sprintf("it is listed as %s, but its eacl is the root's", acl)
	case r.Failure != nil:
		f.Unknown = fmt.Sprintf("its rights in effect were not compared: %s", r.Failure)
	default:
		f.Unmeasured = fmt.Sprintf("Keepit does not say what rights %s has", acl)
	}
	if r.measured == nil {
		r.measured = map[[2]string]Finding{}
	}
	r.measured[[2]string{eacl, acl}] = f
	return f
}

// compareExpiry works by Keepit's own clock, which may differ from ours.
func compareExpiry(l *keepitapi.Listing, listed *keepitapi.ListedToken, want *store.Record) Finding {
	if want.EndedBy.IsZero() {
		return Finding{}
	}
	t := *listed
	if t.Created.IsZero() {
		t.Created = want.IssuedAt
	}
	asked := cmp.Or(want.SentExpires, want.EndedBy)
	if !want.ByDate {
		asked = t.Created.Add(want.EndedBy.Sub(want.IssuedAt))
	}

	ends, whole := t.Ends()
	switch {
	case !whole:
		return Finding{Unknown: "Keepit's listing has its expiry in an unknown form"}
	case len(ends) == 0 && want.ByDate && !l.ShowsExpires:
		return Finding{Unknown: "Keepit's listing shows no expires"}
	case len(ends) == 0:
		return Finding{Wider: "it has no expiry"}
	}
	first, last := slices.MinFunc(ends, time.Time.Compare), slices.MaxFunc(ends, time.Time.Compare)
	differs := func() string {
		return fmt.Sprintf("it ends at %s and not at %s", instant.Format(first), instant.Format(asked))
	}
	switch {
	case first.After(asked.Add(rounding)):
		return Finding{Wider: differs()}
	case first.Before(asked.Add(-rounding)):
		return Finding{Shorter: differs(), ShortBy: asked.Sub(first)}
	case last.After(asked.Add(rounding)):
		return Finding{Unknown: "it has both a lifetime and an expires, and it is unknown which wins"}
	}
	return Finding{}
}
