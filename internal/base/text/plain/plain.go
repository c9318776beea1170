// Package plain checks names, passwords and descriptions. What it accepts
// reaches Keepit unchanged, in XML or in an HTTP header.
package plain

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// The most bytes of each kind of text.
const (
	MaxName     = 128
	MaxDescr    = 255
	MaxPassword = 1 << 10
)

// Count returns a number with its noun, which forms its plural with an s.
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// CheckLine checks text of one line and at most limit bytes.
func CheckLine(text string, limit int) error {
	if len(text) > limit {
		return fmt.Errorf("it has at most %d bytes, and this one has %d", limit, len(text))
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		return errors.New("it has a control character, such as a tab or a line break")
	}
	return checkXMLText(text)
}

// checkXMLText refuses what an XML encoder would silently replace.
func checkXMLText(text string) error {
	if strings.ContainsFunc(text, func(r rune) bool {
		return (r < ' ' && r != '\t' && r != '\n' && r != '\r') || r == 0xfffe || r == 0xffff
	}) {
		return errors.New("it has a control character that XML cannot carry")
	}
	return nil
}

// CheckDescr checks a token's description.
func CheckDescr(text string) error {
	if len(text) > MaxDescr {
		return fmt.Errorf("a description has at most %d bytes, and this one has %d", MaxDescr, len(text))
	}
	return checkXMLText(text)
}

// CheckUsername checks a token's name.
func CheckUsername(name string) error {
	if strings.Contains(name, ":") {
		return errors.New("a name cannot have a colon, which ends it in HTTP Basic authentication")
	}
	return CheckLine(name, MaxName)
}
