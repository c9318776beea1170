// Package marker writes and reads the mark by which a token at Keepit is
// traced to its mount and its record, even if the reply that named it was lost.
package marker

import (
	"crypto/rand"
	"regexp"
	"strings"
)

const issuerIDLength = 8

const tokenIDLength = 14

var markerShape = regexp.MustCompile(`^vault:([a-z2-7]{8}):([a-z2-7]{14})(?: |$)`)

var tokenIDShape = regexp.MustCompile(`^[a-z2-7]{14}$`)

// Marker starts the description of every token that the engine creates. It
// comes first, so that it survives if Keepit shortens descriptions.
type Marker struct {
	Issuer  string
	TokenID string
}

func (m Marker) String() string { return "vault:" + m.Issuer + ":" + m.TokenID }

// In returns the marker that starts descr, or the zero marker.
func In(descr string) Marker {
	if m := markerShape.FindStringSubmatch(descr); m != nil {
		return Marker{Issuer: m[1], TokenID: m[2]}
	}
	return Marker{}
}

// NewTokenID returns an id for a record.
func NewTokenID() string { return strings.ToLower(rand.Text()[:tokenIDLength]) }

// NewIssuerID returns an id for a mount.
func NewIssuerID() string { return strings.ToLower(rand.Text()[:issuerIDLength]) }

// IsTokenID reports whether NewTokenID could have returned id.
func IsTokenID(id string) bool { return tokenIDShape.MatchString(id) }
