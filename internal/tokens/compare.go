package tokens

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// rounding is how far two accounts of one moment may differ.
const rounding = time.Second

// Finding says how a token at Keepit differs from its record. Each text is
// empty if there is no such difference.
type Finding struct {
	Wider, Unknown, Shorter string
	primary                 bool
	shortBy                 time.Duration
}

// Change is what is known to differ.
func (f Finding) Change() string { return cmp.Or(f.Wider, f.Shorter) }

// Compare returns what the listing shows of a token's rights and life.
func Compare(l *keepitapi.Listing, t *keepitapi.ListedToken, want ledger.Summary, rights connection.Rights) Finding {
	acl, f := CompareRights(l, t, want.ACL(), rights), compareExpiry(l, t, want)
	f.Wider, f.Unknown, f.primary = cmp.Or(acl.Wider, f.Wider), cmp.Or(acl.Unknown, f.Unknown), acl.primary
	return f
}

// CompareRights takes any other acl as wider, as Keepit's roles have no known order.
func CompareRights(l *keepitapi.Listing, t *keepitapi.ListedToken, acl string, rights connection.Rights) Finding {
	switch got := t.ACL.Value(); {
	case t.Primary:
		return Finding{Wider: "it is a primary token, which is a login", primary: true}
	case got == keepitapi.RoleOf(acl):
		return Finding{Wider: excessRights(t, acl, rights)}
	case !l.ShowsACL:
		return Finding{Wider: excessRights(t, acl, rights), Unknown: "Keepit's listing shows no acls"}
	default:
		return Finding{Wider: fmt.Sprintf("its acl is %s and not %q", problem.Quoted(got), acl)}
	}
}

// excessRights says what a token may do that its acl does not allow.
func excessRights(t *keepitapi.ListedToken, acl string, rights connection.Rights) string {
	inEffect, allowed := keepitapi.ParseRights(t.EACL.Value()), rights.OfRoles[acl]
	switch {
	case inEffect == nil:
	case allowed != nil:
		if extra := inEffect.Beyond(allowed); len(extra) > 0 {
			return fmt.Sprintf("its eacl has %d rights that %s lacks, such as %s", len(extra), acl, problem.Quoted(extra[0]))
		}
	case rights.RootACL != "" && acl != rights.RootACL && maps.Equal(inEffect, rights.OfRoot):
		return fmt.Sprintf("it is listed as %s, but its eacl is the root's", acl)
	}
	return ""
}

// RightsFor returns what a token's rights are measured against. Keepit is not
// asked if the token shows none.
func RightsFor(ctx context.Context, conn *connection.Conn, account, acl string, t *keepitapi.ListedToken) connection.Rights {
	if keepitapi.ParseRights(t.EACL.Value()) == nil {
		return connection.Rights{}
	}
	return conn.RightsIn(ctx, account, acl)
}

// compareExpiry works by Keepit's own clock, which may differ from ours.
func compareExpiry(l *keepitapi.Listing, listed *keepitapi.ListedToken, want ledger.Summary) Finding {
	if want.EndedBy().IsZero() {
		return Finding{}
	}
	t := *listed
	if t.Created.IsZero() {
		t.Created = want.IssuedAt()
	}
	asked := want.SentExpires()
	if !want.ByDate() {
		asked = t.Created.Add(want.EndedBy().Sub(want.IssuedAt()))
	}

	ends, whole := t.Ends()
	switch {
	case !whole:
		return Finding{Unknown: "Keepit's listing has its expiry in an unknown form"}
	case len(ends) == 0 && want.ByDate() && !l.ShowsExpires:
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
		return Finding{Shorter: differs(), shortBy: asked.Sub(first)}
	case last.After(asked.Add(rounding)):
		return Finding{Unknown: "it has both a lifetime and an expires, and it is unknown which wins"}
	}
	return Finding{}
}
