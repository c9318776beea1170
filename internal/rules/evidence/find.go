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
	if listed.Primary {
		return true
	}
	if want.IssuedAt.IsZero() || listed.Created.IsZero() {
		return false
	}
	apart := earliestCreate(want).Sub(l.Skew.Latest(listed.Created))
	// A create that went unanswered may land at any later time.
	if want.IsNamed() {
		apart = max(apart, l.Skew.Earliest(listed.Created).Sub(want.IssuedAt))
	}
	return apart > KnownAfter || (apart > 2*rounding && Compare(l.Listing, listed, want, nil).Change() != "")
}

// earliestCreate returns the time before which Keepit cannot have made a token.
func earliestCreate(want store.Target) time.Time {
	switch {
	case !want.IsNamed():
		return want.IssuedAt
	case want.ByDate || want.ExpiresAt.IsZero() || want.EndedBy.IsZero():
		return want.IssuedAt.Add(-store.LongestTimeout)
	}
	// The two ends of a lifetime lie as far apart as the request and its reply.
	return want.IssuedAt.Add(-min(want.EndedBy.Sub(want.ExpiresAt).Abs(), store.LongestTimeout))
}
