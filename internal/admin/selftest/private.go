package selftest

import (
	"regexp"
	"strings"
)

// plainWord is a word or a small number, with its punctuation. An address, an
// id, and a name or password that Keepit made, have no such shape.
var plainWord = regexp.MustCompile(
	`^["'(]?(\d{1,3}(?:m\d+)?s?|[A-Za-z][A-Za-z_]{0,21}(?:['/-][A-Za-z]{1,12})?)["')]?[.,:;!?]?[;)]?$`,
)

// privateWords are the words of the names and passwords that the self-test has seen.
type privateWords map[string]bool

// folded ignores letter case, but not in a short word: "Entra ID" must not hide every "id".
func folded(word string) string {
	if len(word) <= 2 {
		return word
	}
	return strings.ToLower(word)
}

func (p privateWords) add(names ...string) {
	for _, name := range names {
		for word := range strings.FieldsSeq(name) {
			if m := plainWord.FindStringSubmatch(word); m != nil {
				p[folded(m[1])] = true
			}
		}
	}
}

// hide keeps only plain words that are no part of a known name, as Keepit may
// also repeat what the self-test has never seen.
func (p privateWords) hide(text string) string {
	words := strings.Fields(text)
	for i, word := range words {
		if m := plainWord.FindStringSubmatch(word); m == nil || p[folded(m[1])] {
			words[i] = "*"
		}
	}
	return strings.Join(words, " ")
}

// Hide keeps only the plain words of a text that quotes Keepit, less any that are part of the given names.
func Hide(text string, names ...string) string {
	private := privateWords{}
	private.add(names...)
	return private.hide(text)
}
