package evidence

import (
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// Find returns the listing's entry for a token, or nil. A token's name and its
// description can each be changed at Keepit, so either is enough.
func (l *TimedListing) Find(issuer string, of store.HasTarget) *keepitapi.ListedToken {
	return l.find(issuer, of.Target(), nil)
}

// find passes over the names in others, which are known to be those of other tokens.
func (l *TimedListing) find(issuer string, want store.Target, others []string) *keepitapi.ListedToken {
	if listed := l.Tokens[want.Username]; listed != nil || want.ID == "" {
		return listed
	}
	for _, marked := range l.Marked(issuer, want.ID) {
		if !slices.Contains(others, marked.Name) && !l.isCopy(marked.ListedToken, want) {
			return marked.ListedToken
		}
	}
	return nil
}

// isCopy reports whether a token that has a record's marker, and not its name, is
// another one: a login, or one that was made before or after the record's own. Our
// reading of Keepit's clock may be some seconds off, so a token that is only a
// little older or younger must differ from the record as well.
func (l *TimedListing) isCopy(listed *keepitapi.ListedToken, want store.Target) bool {
	if want.IssuedAt.IsZero() || listed.Created.IsZero() {
		return listed.Primary
	}
	// A create that went unanswered may have made a login, if Keepit ignores what it is asked for.
	if listed.Primary && want.IsNamed() {
		return true
	}
	least, most := createTook(want)
	older := want.IssuedAt.Sub(l.Skew.Latest(listed.Created))
	var younger time.Duration
	// A create that went unanswered may land at any later time.
	if want.IsNamed() {
		younger = l.Skew.Earliest(listed.Created).Sub(want.IssuedAt)
	}
	if max(older-most, younger) > KnownAfter {
		return true
	}
	return max(older-least, younger) > 2*rounding && Compare(l.Listing, listed, want, nil).Change() != ""
}

// createTook bounds how long before its IssuedAt a token's create was sent.
func createTook(want store.Target) (least, most time.Duration) {
	switch {
	case !want.IsNamed():
		return 0, 0
	case want.ByDate || want.ExpiresAt.IsZero() || want.EndedBy.IsZero():
		return 0, store.LongestTimeout
	}
	// The two ends of a lifetime lie as far apart as the request and its reply.
	took := min(want.EndedBy.Sub(want.ExpiresAt).Abs(), store.LongestTimeout)
	return took, took
}
