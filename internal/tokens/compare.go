package tokens

import (
	"fmt"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// rounding is how far two accounts of one moment may differ.
const rounding = time.Second

// verdict says how a token at Keepit compares with its record. A later one is worse.
type verdict int

const (
	asAsked verdict = iota
	CannotTell
	shorter
	Wider
)

type finding struct {
	Verdict verdict
	Detail  string
	shortBy time.Duration
}

// Compare returns the worst that the listing shows of a token.
func Compare(l *keepitapi.Listing, t *keepitapi.ListedToken, want ledger.Summary) finding {
	if t.Primary {
		return finding{Verdict: Wider, Detail: "it is a primary token, which is a login"}
	}
	acl, expiry := CompareACL(l, t, want), compareExpiry(l, t, want)
	if expiry.Verdict > acl.Verdict {
		return expiry
	}
	return acl
}

// CompareACL takes any other acl as wider, as Keepit's roles have no known order.
func CompareACL(l *keepitapi.Listing, t *keepitapi.ListedToken, want ledger.Summary) finding {
	switch got := t.ACL.Value(); {
	case got == want.ACL():
		return finding{}
	case !l.ShowsACL:
		return finding{Verdict: CannotTell, Detail: "Keepit's listing shows no acls"}
	default:
		return finding{Verdict: Wider, Detail: fmt.Sprintf("its acl is %s and not %q", problem.Quoted(got), want.ACL())}
	}
}

func compareExpiry(l *keepitapi.Listing, listed *keepitapi.ListedToken, want ledger.Summary) finding {
	if want.EndedBy().IsZero() {
		return finding{}
	}
	// A lifetime is judged by Keepit's own clock, which may differ from ours.
	t := *listed
	if t.Created.IsZero() {
		t.Created = want.IssuedAt()
	}
	asked := want.EndedBy()
	if !want.ByDate() {
		asked = t.Created.Add(asked.Sub(want.IssuedAt()))
	}

	ends, whole := t.Ends()
	switch {
	case !whole:
		return finding{Verdict: CannotTell, Detail: "Keepit's listing has its expiry in an unknown form"}
	case len(ends) == 0 && want.ByDate() && !l.ShowsExpires:
		return finding{Verdict: CannotTell, Detail: "Keepit's listing shows no expires"}
	case len(ends) == 0:
		return finding{Verdict: Wider, Detail: "it has no expiry"}
	}
	first, last := slices.MinFunc(ends, time.Time.Compare), slices.MaxFunc(ends, time.Time.Compare)
	differs := fmt.Sprintf("it ends at %s and not at %s", instant.Format(first), instant.Format(asked))
	switch {
	case first.After(asked.Add(rounding)):
		return finding{Verdict: Wider, Detail: differs}
	case first.Before(asked.Add(-rounding)):
		return finding{Verdict: shorter, Detail: differs, shortBy: asked.Sub(first)}
	case last.After(asked.Add(rounding)):
		return finding{Verdict: CannotTell, Detail: "it has both a lifetime and an expires, and it is unknown which wins"}
	}
	return finding{}
}
