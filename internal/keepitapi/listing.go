package keepitapi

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

// Listing is an account's tokens at one moment.
type Listing struct {
	Tokens map[string]*ListedToken

	// Keepit may leave these out of every entry. Only when some entry has one
	// does its absence from another mean anything.
	ShowsACL, ShowsExpires, ShowsSecondary bool
}

// ListedToken is small, as a listing may hold a hundred thousand of them.
type ListedToken struct {
	Name          string
	DescrStart    string
	ACL, Lifetime unique.Handle[string]
	Created       time.Time
	Expires       time.Time
	Primary       bool
	OddExpires    bool // it has an expiry, in a form that could not be read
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
func readListing(r io.Reader) (*Listing, error) {
	entry := &boundedReader{r: r, limit: maxReply}
	decoder, _, err := openDocument(entry, "tokens")
	if err != nil {
		return nil, err
	}
	list := &Listing{Tokens: map[string]*ListedToken{}}
	for entries := 0; ; {
		next, err := decoder.Token()
		if err != nil {
			return nil, unreadable(err)
		}
		switch element := next.(type) {
		case xml.EndElement:
			if entries > 0 && len(list.Tokens) == 0 {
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

func (l *Listing) add(e tokenElement) {
	if e.Name == "" || len(e.Name) > maxKeepitName {
		return
	}
	token := &ListedToken{
		Name:       e.Name,
		DescrStart: strings.Clone(e.Descr[:min(len(e.Descr), keptDescr)]),
		ACL:        unique.Make(shortened(e.ACL)),
		Lifetime:   unique.Make(shortened(e.Lifetime)),
	}
	// A time or flag that cannot be read stays zero, which callers take as unknown.
	token.Primary, _ = strconv.ParseBool(strings.TrimSpace(e.Primary))
	token.Created, _, _ = instant.Parse(e.Created)
	if e.Expires != nil && strings.TrimSpace(*e.Expires) != "" {
		token.Expires, _, _ = instant.Parse(*e.Expires)
		token.OddExpires = token.Expires.IsZero()
	}
	l.Tokens[token.Name] = token
	l.ShowsACL = l.ShowsACL || token.ACL.Value() != ""
	l.ShowsExpires = l.ShowsExpires || e.Expires != nil
	l.ShowsSecondary = l.ShowsSecondary || !token.Primary
}

func shortened(text string) string {
	text = strings.TrimSpace(text)
	return strings.ToValidUTF8(text[:min(len(text), plain.MaxName)], "")
}

// Ends returns each end that the entry shows: by its lifetime, by its expiry,
// both or neither. whole is false if there is one that could not be worked out.
func (t *ListedToken) Ends() (ends []time.Time, whole bool) {
	whole = !t.OddExpires
	if lifetime, err := period.Parse(t.Lifetime.Value()); err != nil || (!lifetime.IsZero() && t.Created.IsZero()) {
		whole = false
	} else if !lifetime.IsZero() {
		ends = append(ends, lifetime.After(t.Created))
	}
	if !t.Expires.IsZero() {
		ends = append(ends, t.Expires)
	}
	return ends, whole
}

// LastEnd returns the time by which the token has surely ended, or the zero
// time if the entry shows none.
func (t *ListedToken) LastEnd() time.Time {
	ends, whole := t.Ends()
	if len(ends) == 0 || !whole {
		return time.Time{}
	}
	return slices.MaxFunc(ends, time.Time.Compare)
}

// Shows reports whether the listing has a token of that name that may still work.
func (l *Listing) Shows(name string) bool {
	token := l.Tokens[name]
	return token != nil && !instant.HasPassed(token.LastEnd())
}

// FirstEnd returns the earliest end that the entry shows, or the zero time.
func (t *ListedToken) FirstEnd() time.Time {
	ends, _ := t.Ends()
	if len(ends) == 0 {
		return time.Time{}
	}
	return slices.MinFunc(ends, time.Time.Compare)
}
