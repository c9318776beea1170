package evidence

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// Look is a listing, with what is needed to weigh its silence.
type Look struct {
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

// NewLook returns the Look for a listing. root is the name of the root if the account is known to have it.
func NewLook(list *keepitapi.Listing, askedAt time.Time, root string) *Look {
	lacksRoot := root != "" && list.Tokens[root] == nil
	return &Look{Listing: list, AskedAt: askedAt, LacksRoot: lacksRoot, Whole: list.ShowsSecondary && !lacksRoot, marked: sync.OnceValue(func() (all []Marked) {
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
func (l *Look) Marked(issuer, prefix string) []Marked {
	all := l.marked()
	first, _ := slices.BinarySearchFunc(all, marker.Marker{Issuer: issuer, TokenID: prefix}, byMarker)
	end := first
	for end < len(all) && all[end].Issuer == issuer && strings.HasPrefix(all[end].TokenID, prefix) {
		end++
	}
	return all[first:end]
}

// Vouched returns the same listing, for a caller who has other evidence that it is whole.
func (l Look) Vouched() *Look {
	l.Whole = true
	return &l
}
