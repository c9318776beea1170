package keepitapi

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// DELETE /users/{id} deletes an account and its backups. Paths are therefore
// built by plain concatenation, from parts that no server or proxy
// could shorten.

var accountShape = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,127}$`)

// CheckAccountID refuses an id that is not safe in a URL.
func CheckAccountID(account string) error {
	if !accountShape.MatchString(account) {
		return errors.New("an account id has only letters, digits and hyphens, like 5t1sbe-s6zsgx-rtutxq")
	}
	return nil
}

// CheckTokenName refuses a name that might address anything but its token,
// even at a server that decodes a path before it cleans it.
func CheckTokenName(name string) error {
	if len(name) > maxKeepitName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return errors.New("the token's name is too long or is not text")
	}
	for segment := range strings.SplitSeq(strings.ReplaceAll(name, `\`, "/"), "/") {
		beforeParameters, _, _ := strings.Cut(segment, ";")
		if strings.Trim(beforeParameters, ". ") == "" {
			return errors.New("the token's name is empty, or has a part that is empty or only dots, " +
				"so it is not safe in a URL")
		}
	}
	return nil
}

// EscapeName percent-encodes all but letters, digits and -._~ as Keepit's own
// clients do. url.PathEscape would leave + @ = alone.
func EscapeName(name string) string {
	return strings.ReplaceAll(url.QueryEscape(name), "+", "%20")
}
