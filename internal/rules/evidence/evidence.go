// Package evidence says what a listing proves of a record. It does no I/O, and
// takes a token as gone only from a listing that would have shown it.
package evidence

import (
	"cmp"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	// KnownAfter is the age from which Keepit is sure to know a token.
	KnownAfter = time.Minute
	// LateWindow is how long after it was sent a request may still take effect.
	LateWindow = 10 * time.Minute
)

// Verdict is what a listing proves of a record's token.
type Verdict int

// The verdicts.
const (
	Nothing Verdict = iota
	Gone
	AsAsked // as far as the listing shows
	Changed
)

// The reasons why a listing proves nothing.
var (
	//nolint:staticcheck // Keepit is a name.
	ErrTooNew   = errors.New("Keepit does not list the token, which is under a minute old and may yet appear")
	ErrNotWhole = problem.Upstreamf(
		"Keepit's listing may be one that leaves out API tokens, so it cannot show what became of one")
)

// Finding is a verdict with its grounds.
type Finding struct {
	Verdict
	// Token is set if the listing has the token, and Why if the listing proves nothing.
	Token *keepitapi.ListedToken
	Why   error
	// These say how the token differs from its record, and are empty if it does not.
	Wider, Shorter, Renamed string
	ShortBy                 time.Duration
	// Unknown is what the listing leaves open. Unmeasured says why its rights in
	// effect could not be held against those of its acl, where Keepit did not fail.
	Unknown, Unmeasured string
}

// Change is what is known to differ.
func (f Finding) Change() string { return cmp.Or(f.Wider, f.Shorter, f.Renamed) }

// Prove says what a listing proves of a token of the mount that has this issuer id.
func Prove(l *TimedListing, issuer string, of store.HasTarget, rights *Rights) Finding {
	return prove(l, l.Find(issuer, of), of.Target(), rights)
}

// ProveAmong is Prove before a delete. others are the names of tokens that
// have this token's marker, and that the mount knows to be other ones.
func ProveAmong(l *TimedListing, issuer string, want store.Target, others []string) Finding {
	return prove(l, l.find(issuer, want, others), want, nil)
}

func prove(l *TimedListing, listed *keepitapi.ListedToken, want store.Target, rights *Rights) Finding {
	switch {
	case listed != nil && l.Shows(listed.Name):
		return present(l, listed, want, rights)
	case listed != nil:
		return Finding{Verdict: Gone} // Keepit knows the token, and it has expired.
	case !l.Whole:
		return Finding{Why: ErrNotWhole}
	case l.AskedAt.Sub(want.IssuedAt) < KnownAfter:
		return Finding{Why: ErrTooNew}
	}
	return Finding{Verdict: Gone}
}

// present returns the finding for a token that is listed and may still work.
func present(l *TimedListing, listed *keepitapi.ListedToken, want store.Target, rights *Rights) Finding {
	f := Compare(l.Listing, listed, want, rights)
	f.Token = listed
	if want.IsNamed() && listed.Name != want.Username {
		f.Renamed = "it was renamed to " + problem.Quoted(listed.Name)
	}
	f.Verdict = AsAsked
	if f.Change() != "" {
		f.Verdict = Changed
	}
	return f
}
