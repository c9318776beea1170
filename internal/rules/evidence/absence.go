package evidence

import (
	"time"

	"vault-plugin-secrets-keepit/internal/store"
)

// usualLag is how long after its create a token that no listing has is taken to be unlikely to exist.
const usualLag = 10 * time.Second

// ListingSince returns the time after which a listing must have been asked for,
// to say as much of a token as any listing could say by now.
func ListingSince(want store.Target, now time.Time) time.Time {
	for _, age := range []time.Duration{KnownAfter, usualLag} {
		if since := want.IssuedAt.Add(age); !since.After(now) {
			return since
		}
	}
	return want.IssuedAt.Add(time.Second)
}

// IsPastLag reports whether a listing that is asked for at this time would usually
// have a token. One that it lacks then stops counting towards max_tokens.
func IsPastLag(want store.Target, askedAt time.Time) bool {
	return askedAt.Sub(want.IssuedAt) >= usualLag
}

// WasNeverMade reports whether a create that went unanswered can no longer make its
// token. found is what this listing proves, and firstMissed when a listing first lacked the token.
func (l *TimedListing) WasNeverMade(found Finding, firstMissed time.Time) bool {
	return found.Verdict == Gone && l.AskedAt.Sub(firstMissed) > LateWindow
}

// Outlives reports whether a listing shows that a token which it has still works.
// It does not if the entry has no end, as the token may then have expired unseen.
func (l *TimedListing) Outlives(found Finding) bool {
	return found.Wider != "" || !l.LastEnd(found.Token).IsZero()
}
