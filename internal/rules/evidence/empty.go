package evidence

import (
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/store"
)

// A listing without API tokens is either that of an account that has none, or one
// that leaves them out. This file tells the two apart, where that can be done.

// suspicionLasts is how long it counts against listings that other people's tokens
// have all vanished from them. They may well have ended, as browser sessions do.
const suspicionLasts = time.Hour

// Shown says which API tokens a whole listing had.
type Shown int

// What a listing may have shown.
const (
	NoTokens     Shown = iota
	EngineTokens       // only tokens that have a marker, which come and go
	OtherTokens        // someone else's too
)

// Sighting is what an earlier listing showed, and when it was asked for.
type Sighting struct {
	Shown Shown
	At    time.Time
}

// Shown says which API tokens the listing has.
func (l *TimedListing) Shown() Shown {
	shown := NoTokens
	for _, token := range l.Tokens {
		if token.Primary {
			continue
		}
		if marker.In(token.DescrStart) == (marker.Marker{}) {
			return OtherTokens
		}
		shown = EngineTokens
	}
	return shown
}

// DeleteAnswer is what Keepit said to the delete of the token that a listing is to settle.
type DeleteAnswer int

// The answers to a delete.
const (
	NotSent  DeleteAnswer = iota // the token's name is not known
	NotFound                     // 404
	Unclear                      // another answer that a token which is gone may get
	Denied                       // the root may not delete there, or Keepit failed
)

// MayBeEmpty reports whether a listing without API tokens could be believed, if
// that of the root's own account agrees. It spares a call where it could not.
func (l *TimedListing) MayBeEmpty(want store.Target, answer DeleteAnswer) bool {
	if l.Whole || l.LacksRoot || answer == Denied {
		return false
	}
	return l.Earlier.Shown != NoTokens || (want.Listed && answer == NotFound)
}

// VouchedBy returns a listing that MayBeEmpty as a whole one, unless it or the
// listing of the root's own account, home, gives reason for doubt. The two may be the same.
func (l *TimedListing) VouchedBy(home *TimedListing) *TimedListing {
	// A record does not say which root saw its token listed, so the present root has to be seen to get API tokens.
	showsTokens := l.Earlier.Shown != NoTokens || home.Whole
	if !showsTokens || home.seemsToHide() || l.seemsToHide() {
		return l
	}
	whole := *l // Other callers share l.
	whole.Whole = true
	return &whole
}

func (l *TimedListing) seemsToHide() bool {
	lostOthers := !l.Whole && l.Earlier.Shown == OtherTokens && l.AskedAt.Sub(l.Earlier.At) < suspicionLasts
	return l.LacksRoot || lostOthers
}
