package evidence

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// TimedListing is a listing, with what is needed to judge a token that it lacks.
type TimedListing struct {
	*keepitapi.Listing
	AskedAt time.Time
	// LacksRoot is proof that the listing leaves tokens out.
	LacksRoot bool
	// Whole is set if the listing shows API tokens, and does not lack the root.
	Whole bool
	// Earlier is what the last whole listing of this account showed to this root, if there was one.
	Earlier Sighting

	marked func() []Marked
}

// Marked is a listed token that has a marker.
type Marked struct {
	marker.Marker
	*keepitapi.ListedToken
}

// NewTimedListing gives a listing its time. root is the name of the root, if the account is known to have it.
func NewTimedListing(list *keepitapi.Listing, askedAt time.Time, root string) *TimedListing {
	lacksRoot := root != "" && list.Tokens[root] == nil
	return &TimedListing{
		Listing:   list,
		AskedAt:   askedAt,
		LacksRoot: lacksRoot,
		Whole:     list.ShowsSecondary && !lacksRoot,
		marked:    sync.OnceValue(func() []Marked { return sortedByMarker(list) }),
	}
}

func sortedByMarker(list *keepitapi.Listing) (all []Marked) {
	for _, token := range list.Tokens {
		if m := marker.In(token.DescrStart); m != (marker.Marker{}) {
			all = append(all, Marked{Marker: m, ListedToken: token})
		}
	}
	slices.SortFunc(all, func(a, b Marked) int { return cmp.Or(byMarker(a, b.Marker), a.Created.Compare(b.Created)) })
	return all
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
