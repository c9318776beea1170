package keepit

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unique"

	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/period"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

const (
	maxListedTokens = 500_000

	// keptDescr is how much of each description a listing holds in memory.
	keptDescr = 32
)

// listing is an account's tokens at one moment.
type listing struct {
	tokens map[string]*listedToken

	// Keepit may leave these out of every entry. Only when some entry has one
	// does its absence from another mean anything.
	showsACL, showsExpires, showsSecondary bool
}

// listedToken is small, as a listing may hold a hundred thousand of them.
type listedToken struct {
	name          string
	descrStart    string
	acl, lifetime unique.Handle[string]
	created       time.Time
	expires       time.Time
	primary       bool
	oddExpires    bool // it has an expiry, in a form that could not be read
}

type tokenElement struct {
	Name     string  `xml:"aname"`
	Descr    string  `xml:"descr"`
	ACL      string  `xml:"acl"`
	Primary  string  `xml:"primary"`
	Created  string  `xml:"created"`
	Lifetime string  `xml:"lifetime"`
	Expires  *string `xml:"expires"`
}

// readListing reads one entry at a time. Only a whole document counts: half a
// listing would make live tokens look deleted.
func readListing(r io.Reader) (*listing, error) {
	entry := &boundedReader{r: r, limit: maxReply}
	decoder, _, err := openDocument(entry, "tokens")
	if err != nil {
		return nil, err
	}
	list := &listing{tokens: map[string]*listedToken{}}
	for entries := 0; ; {
		next, err := decoder.Token()
		if err != nil {
			return nil, unreadable(err)
		}
		switch element := next.(type) {
		case xml.EndElement:
			if entries > 0 && len(list.tokens) == 0 {
				return nil, errors.New("the listing names none of its tokens")
			}
			return list, nil
		case xml.StartElement:
			if entries++; entries > maxListedTokens {
				return nil, fmt.Errorf("%w (over %d tokens)", errTooLarge, maxListedTokens)
			}
			var token tokenElement
			if err := decoder.DecodeElement(&token, &element); err != nil {
				return nil, unreadable(err)
			}
			if element.Name.Local == "token" {
				list.add(token)
			}
			entry.read = 0
		}
	}
}

func (l *listing) add(e tokenElement) {
	if e.Name == "" || len(e.Name) > maxKeepitName {
		return
	}
	token := &listedToken{
		name:       e.Name,
		descrStart: strings.Clone(e.Descr[:min(len(e.Descr), keptDescr)]),
		acl:        unique.Make(shortened(e.ACL)),
		lifetime:   unique.Make(shortened(e.Lifetime)),
	}
	// A time or flag that cannot be read stays zero, which callers take as unknown.
	token.primary, _ = strconv.ParseBool(strings.TrimSpace(e.Primary))
	token.created, _, _ = instant.Parse(e.Created)
	if e.Expires != nil && strings.TrimSpace(*e.Expires) != "" {
		token.expires, _, _ = instant.Parse(*e.Expires)
		token.oddExpires = token.expires.IsZero()
	}
	l.tokens[token.name] = token
	l.showsACL = l.showsACL || token.acl.Value() != ""
	l.showsExpires = l.showsExpires || e.Expires != nil
	l.showsSecondary = l.showsSecondary || !token.primary
}

func shortened(text string) string {
	text = strings.TrimSpace(text)
	return strings.ToValidUTF8(text[:min(len(text), plain.MaxName)], "")
}

// ends returns each end that the entry shows: by its lifetime, by its expiry,
// both or neither. whole is false if there is one that could not be worked out.
func (t *listedToken) ends() (ends []time.Time, whole bool) {
	whole = !t.oddExpires
	if lifetime, err := period.Parse(t.lifetime.Value()); err != nil || (!lifetime.IsZero() && t.created.IsZero()) {
		whole = false
	} else if !lifetime.IsZero() {
		ends = append(ends, lifetime.After(t.created))
	}
	if !t.expires.IsZero() {
		ends = append(ends, t.expires)
	}
	return ends, whole
}

// lastEnd returns the time by which the token has surely ended, or the zero
// time if the entry shows none.
func (t *listedToken) lastEnd() time.Time {
	ends, whole := t.ends()
	if len(ends) == 0 || !whole {
		return time.Time{}
	}
	return slices.MaxFunc(ends, time.Time.Compare)
}

// shows reports whether the listing has a token of that name that may still work.
func (l *listing) shows(name string) bool {
	token := l.tokens[name]
	return token != nil && !instant.HasPassed(token.lastEnd())
}

// firstEnd returns the earliest end that the entry shows, or the zero time.
func (t *listedToken) firstEnd() time.Time {
	ends, _ := t.ends()
	if len(ends) == 0 {
		return time.Time{}
	}
	return slices.MinFunc(ends, time.Time.Compare)
}
