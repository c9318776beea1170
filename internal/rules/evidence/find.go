package evidence

import (
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// Find returns the listing's entry for a token, or nil. A token's name and its
// description can each be changed at Keepit, so either is enough.
func (l *TimedListing) Find(issuer string, of store.HasTarget) *keepitapi.ListedToken {
	want := of.Target()
	if listed := l.Tokens[want.Username]; listed != nil || want.ID == "" {
		return listed
	}
	marked := l.Marked(issuer, want.ID)
	if len(marked) == 0 || l.isCopy(marked[0].ListedToken, want) {
		return nil
	}
	return marked[0].ListedToken
}

// isCopy reports whether a token that has a record's marker was made after the
// record's own. Our reading of Keepit's clock may be some seconds off, so one
// that is only a little later must differ as well.
func (l *TimedListing) isCopy(listed *keepitapi.ListedToken, want store.Target) bool {
	if !want.IsNamed() || want.IssuedAt.IsZero() || listed.Created.IsZero() {
		return false
	}
	later := l.Skew.Earliest(listed.Created).Sub(want.IssuedAt)
	return later > KnownAfter || (later > 2*rounding && Compare(l.Listing, listed, want, nil).Change() != "")
}
