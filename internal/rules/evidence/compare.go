package evidence

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// rounding is how far two readings of one moment may differ.
const rounding = time.Second

// Compare returns how a listed token's rights and life differ from its record.
// Without rights, the rights in effect are not compared.
func Compare(l *keepitapi.Listing, t *keepitapi.ListedToken, of store.HasTarget, rights *Rights) Finding {
	want := of.Target()
	acl := CompareRights(l, t, want.ACL, rights)
	f := compareExpiry(l, t, want)
	f.Wider = cmp.Or(acl.Wider, f.Wider)
	f.Unknown = cmp.Or(acl.Unknown, f.Unknown)
	f.Unmeasured = acl.Unmeasured
	return f
}

// compareExpiry works by Keepit's own clock, which may differ from ours.
func compareExpiry(l *keepitapi.Listing, listed *keepitapi.ListedToken, want store.Target) Finding {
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
	first := slices.MinFunc(ends, time.Time.Compare)
	last := slices.MaxFunc(ends, time.Time.Compare)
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
