// Package redact makes text from another system safe to put in an error or a log.
package redact

import (
	"encoding/base64"
	"html"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

const (
	// Limit is the most bytes of foreign text that Excerpt keeps.
	Limit = 200

	// piece is the shortest run of a secret that is hidden on its own. Matching
	// pieces also catches an echo that was cut short or partly escaped.
	piece = 8

	scanned = 2 << 10
	mask    = "[redacted]"
)

// labelled finds secrets that the caller cannot know, such as the password in
// the reply to a create that then failed.
var labelled = regexp.MustCompile(`(?i)(<apass>|"apass"\s*:\s*")[^<]*|\bBasic [a-z0-9+/]{16,}=*`)

// Excerpt returns the start of text as one line with every secret hidden, in
// its plain, XML, JSON, URL and base64 spellings.
func Excerpt(text string, secrets ...string) string {
	text = text[:min(len(text), scanned)]
	hidden := make([]bool, len(text))
	for _, secret := range secrets {
		for _, spelling := range spellings(secret) {
			markPieces(hidden, text, spelling)
		}
	}
	for _, span := range labelled.FindAllStringIndex(text, -1) {
		mark(hidden[span[0]:span[1]])
	}

	var out strings.Builder
	for i := range len(text) {
		if !hidden[i] {
			out.WriteByte(text[i])
		} else if i == 0 || !hidden[i-1] {
			out.WriteString(mask)
		}
	}
	isGap := func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }
	line := strings.Join(strings.FieldsFunc(out.String(), isGap), " ")
	if len(line) > Limit {
		line = line[:Limit] + "..."
	}
	return strings.ToValidUTF8(line, "")
}

func spellings(secret string) []string {
	if secret == "" {
		return nil
	}
	quoted := strconv.Quote(secret)
	return []string{
		secret,
		html.EscapeString(secret),
		html.EscapeString(html.EscapeString(secret)),
		quoted[1 : len(quoted)-1],
		url.QueryEscape(secret),
		url.PathEscape(secret),
		base64.RawStdEncoding.EncodeToString([]byte(secret)),
	}
}

func markPieces(hidden []bool, text, secret string) {
	n := min(piece, len(secret))
	for i := 0; i+n <= len(text); i++ {
		if strings.Contains(secret, text[i:i+n]) {
			mark(hidden[i : i+n])
		}
	}
}

func mark(span []bool) {
	for i := range span {
		span[i] = true
	}
}
