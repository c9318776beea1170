// Package evidence says what a listing proves of a record. It does no I/O, and
// takes a token as gone only from a listing that would have shown it.
package evidence

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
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
	ErrTooNew   = errors.New("Keepit does not list the token, which is under a minute old and may yet appear") //nolint:staticcheck // Keepit is a name.
	ErrNotWhole = problem.Upstreamf("Keepit's listing may be one that leaves out API tokens, so it cannot show what became of one")
)

// Finding is a verdict with its grounds.
type Finding struct {
	Verdict
	// Token is set if it is there, and Why if the listing proves nothing.
	Token *keepitapi.ListedToken
	Why   error
	// These say how it differs from its record, and are empty if it does not.
	Wider, Shorter, Renamed string
	ShortBy                 time.Duration
	// Unknown is what the listing leaves open. Unmeasured says why its rights in
	// effect could not be held against those of its acl, where Keepit did not fail.
	Unknown, Unmeasured string
}

// Change is what is known to differ.
func (f Finding) Change() string { return cmp.Or(f.Wider, f.Shorter, f.Renamed) }

// Prove says what a listing proves of a record of the mount that has this issuer id.
func Prove(l *TimedListing, issuer string, r *store.Record, rights *Rights) Finding {
	token := l.Find(issuer, r)
	switch {
	case token != nil && l.Shows(token.Name):
		f := Compare(l.Listing, token, r, rights)
		if r.Username != "" && token.Name != r.Username {
			f.Renamed = "it was renamed to " + problem.Quoted(token.Name)
		}
		if f.Verdict, f.Token = AsAsked, token; f.Change() != "" {
			f.Verdict = Changed
		}
		return f
	case token != nil:
		return Finding{Verdict: Gone} // Keepit knows it, and it has ended.
	case !l.Whole:
		return Finding{Why: ErrNotWhole}
	case l.AskedAt.Sub(r.IssuedAt) < KnownAfter:
		return Finding{Why: ErrTooNew}
	}
	return Finding{Verdict: Gone}
}

// Find returns the entry of a record's token, or nil. Its name and its
// description can each be changed at Keepit, so either is enough.
func (l *TimedListing) Find(issuer string, r *store.Record) *keepitapi.ListedToken {
	if token := l.Tokens[r.Username]; token != nil || r.ID == "" {
		return token
	}
	marked := l.Marked(issuer, r.ID)
	if len(marked) == 0 || l.isCopy(marked[0].ListedToken, r) {
		return nil
	}
	return marked[0].ListedToken
}

// isCopy reports whether a token that has a record's marker was made after the
// record's own. Our reading of Keepit's clock may be some seconds off, so one
// that is only a little later must differ as well.
func (l *TimedListing) isCopy(t *keepitapi.ListedToken, r *store.Record) bool {
	if r.Username == "" || r.IssuedAt.IsZero() || t.Created.IsZero() {
		return false
	}
	later := l.Skew.Earliest(t.Created).Sub(r.IssuedAt)
	return later > KnownAfter || (later > 2*rounding && Compare(l.Listing, t, r, nil).Change() != "")
}

// TimedListing is a listing, with what is needed to weigh its silence.
type TimedListing struct {
	*keepitapi.Listing
	AskedAt time.Time
	// LacksRoot is proof that it leaves tokens out. Whole is set if it shows API tokens, and does not lack the root.
	LacksRoot, Whole bool
	marked           func() []Marked
}

// Marked is a listed token that has a marker.
type Marked struct {
	marker.Marker
	*keepitapi.ListedToken
}

// NewTimedListing returns the Look for a listing. root is the name of the root if the account is known to have it.
func NewTimedListing(list *keepitapi.Listing, askedAt time.Time, root string) *TimedListing {
	lacksRoot := root != "" && list.Tokens[root] == nil
	return &TimedListing{Listing: list, AskedAt: askedAt, LacksRoot: lacksRoot, Whole: list.ShowsSecondary && !lacksRoot, marked: sync.OnceValue(func() (all []Marked) {
		for _, token := range list.Tokens {
			if m := marker.In(token.DescrStart); m != (marker.Marker{}) {
				all = append(all, Marked{m, token})
			}
		}
		slices.SortFunc(all, func(a, b Marked) int { return cmp.Or(byMarker(a, b.Marker), a.Created.Compare(b.Created)) })
		return all
	})}
}

func byMarker(t Marked, m marker.Marker) int {
	return cmp.Or(cmp.Compare(t.Issuer, m.Issuer), cmp.Compare(t.TokenID, m.TokenID))
}

// Marked returns an issuer's tokens whose ids start with prefix. Of several with one id, the oldest comes first.
func (l *TimedListing) Marked(issuer, prefix string) []Marked {
	all := l.marked()
	first, _ := slices.BinarySearchFunc(all, marker.Marker{Issuer: issuer, TokenID: prefix}, byMarker)
	end := first
	for end < len(all) && all[end].Issuer == issuer && strings.HasPrefix(all[end].TokenID, prefix) {
		end++
	}
	return all[first:end]
}
