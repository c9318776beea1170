package keepitapi

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unique"

	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
)

const (
	maxListedTokens = 500_000

	// keptDescr is how much of each description a listing holds in memory.
	keptDescr = 32
)

// Listing is an account's tokens at one moment.
type Listing struct {
	Tokens map[string]*ListedToken
	// Skew turns the tokens' times, which are by Keepit's clock, into ours.
	Skew Skew

	// Keepit may leave these out of every entry. Only when some entry has one
	// does its absence from another mean anything.
	ShowsACL, ShowsExpires, ShowsSecondary bool
}

// ListedToken is small, as a listing may hold a hundred thousand of them.
type ListedToken struct {
	Name       string
	DescrStart string
	// ACL is the role alone, and EACL the rights in effect, as Keepit wrote them.
	ACL, EACL, Lifetime       unique.Handle[string]
	owner                     unique.Handle[string]
	Created, LastUse, Expires time.Time
	About                     *About
	Primary                   bool
	OddExpires                bool // it has an expiry, in a form that could not be read
}

// About is what only a listing in full has of a token.
type About struct{ Descr, Owner string }

type tokenElement struct {
	Name     string  `xml:"aname"`
	Descr    string  `xml:"descr"`
	ACL      string  `xml:"acl"`
	EACL     string  `xml:"eacl"`
	Owner    string  `xml:"primary_aname"`
	LastUse  string  `xml:"lastuse"`
	Primary  string  `xml:"primary"`
	Created  string  `xml:"created"`
	Lifetime string  `xml:"lifetime"`
	Expires  *string `xml:"expires"`
}

// readListing reads one entry at a time. Only a whole document counts: half a
// listing would make live tokens look deleted.
func readListing(r io.Reader, inFull bool) (*Listing, error) {
	entry := &io.LimitedReader{R: r, N: maxReply}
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
			entries++
			if entries > maxListedTokens {
				return nil, fmt.Errorf("%w (over %d tokens)", errTooLarge, maxListedTokens)
			}
			var token tokenElement
			err := decoder.DecodeElement(&token, &element)
			if entry.N == 0 {
				return nil, tooLarge(maxReply)
			}
			if err != nil {
				return nil, unreadable(err)
			}
			if element.Name.Local == "token" {
				list.add(token, inFull)
			}
			entry.N = maxReply
		}
	}
}

func (l *Listing) add(e tokenElement, inFull bool) {
	if e.Name == "" || len(e.Name) > maxKeepitName {
		return
	}
	token := &ListedToken{
		Name:       e.Name,
		DescrStart: strings.Clone(e.Descr[:min(len(e.Descr), keptDescr)]),
		ACL:        unique.Make(shortened(RoleOf(e.ACL))),
		EACL:       unique.Make(e.EACL),
		Lifetime:   unique.Make(shortened(e.Lifetime)),
		owner:      unique.Make(e.Owner[:min(len(e.Owner), maxKeepitName)]),
	}
	// A time or flag that cannot be read stays zero, which callers take as unknown.
	token.Primary, _ = strconv.ParseBool(strings.TrimSpace(e.Primary))
	token.Created, _, _ = instant.Parse(e.Created)
	if e.LastUse != "" {
		token.LastUse, _, _ = instant.Parse(e.LastUse)
	}
	if inFull {
		token.About = &About{Descr: e.Descr, Owner: e.Owner}
	}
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
