package keepitapi

import (
	"slices"
	"time"
	"unique"

	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/period"
)

// Ends returns each end that the entry shows: by its lifetime, by its expiry,
// both or neither. whole is false if there is one that could not be worked out.
func (t *ListedToken) Ends() (ends []time.Time, whole bool) {
	whole = !t.OddExpires
	lifetime, err := period.Parse(t.Lifetime.Value())
	if err != nil || (!lifetime.IsZero() && t.Created.IsZero()) {
		whole = false
	} else if !lifetime.IsZero() {
		ends = append(ends, lifetime.After(t.Created))
	}
	if !t.Expires.IsZero() {
		ends = append(ends, t.Expires)
	}
	return ends, whole
}

// LastEnd returns the time, by our clock, by which a token has surely ended
// unless it is used again, or the zero time if its entry shows none. A lifetime
// may count from the last use.
func (l *Listing) LastEnd(t *ListedToken) time.Time {
	used := *t
	if !t.Created.IsZero() && t.LastUse.After(t.Created) {
		used.Created = t.LastUse
	}
	ends, whole := used.Ends()
	if len(ends) == 0 || !whole {
		return time.Time{}
	}
	return l.Skew.Latest(slices.MaxFunc(ends, time.Time.Compare))
}

// Shows reports whether the listing has a token of that name that may still work.
func (l *Listing) Shows(name string) bool {
	token := l.Tokens[name]
	return token != nil && !instant.HasPassed(l.LastEnd(token))
}

// FirstEnd returns the earliest, by our clock, that a token may end, by its own
// limits or with its owner. It is the zero time if the listing shows no end.
func (l *Listing) FirstEnd(t *ListedToken) time.Time {
	ends, _ := t.Ends()
	return l.earliest(append(ends, l.ownerEnds(t)...))
}

// OwnerEnd is FirstEnd by the limits of the login that owns the token alone.
func (l *Listing) OwnerEnd(t *ListedToken) time.Time { return l.earliest(l.ownerEnds(t)) }

// ownerEnds leaves out an end that the token is seen to have outlived.
func (l *Listing) ownerEnds(t *ListedToken) []time.Time {
	if t.owner == (unique.Handle[string]{}) || l.Tokens[t.owner.Value()] == nil {
		return nil
	}
	ends, _ := l.Tokens[t.owner.Value()].Ends()
	return slices.DeleteFunc(ends, func(end time.Time) bool { return end.Before(t.Created) || end.Before(t.LastUse) })
}

func (l *Listing) earliest(ends []time.Time) time.Time {
	if len(ends) == 0 {
		return time.Time{}
	}
	return l.Skew.Earliest(slices.MinFunc(ends, time.Time.Compare))
}
