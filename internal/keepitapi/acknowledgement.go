package keepitapi

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"strings"
)

// unconfirmed is what stood in place of words of success, under a status that means success.
type unconfirmed string

func (unconfirmed) Error() string {
	return "the reply is not the expected document or words of success; " +
		"something other than Keepit's API may have answered"
}

const pastActions = `(deleted|removed|updated|created|added|granted)`

var (
	// successWords are Keepit's two documented forms, "Successfully updated access token."
	// and "Account deleted successfully", and the single words that mean the same.
	successWords = regexp.MustCompile(`(?i)^(successfully ` + pastActions + `\b.*` +
		`|(access )?(\w+ )?(was |has been )?(successfully )?` + pastActions + `( successfully)?[.!]?` +
		`|(ok|done|accepted|success)[.!]?)$`)
	negation = regexp.MustCompile(`(?i)^(\w+ ){0,2}(not|no|none|nothing|never) `)
	// refusalWords are looked for in a sentence, up to any markup.
	refusalWords = regexp.MustCompile(`(?i)^[^<{]*\b` +
		`(error|failed|not|no such|cannot|unable|invalid|denied|forbidden|unauthori[sz]ed|required)\b`)
	// outageWords are a gateway's, even where they stand beside words of refusal.
	outageWords = regexp.MustCompile(`(?i)\b(gateway|upstream|proxy|service|temporar\w+|try again|timed? ?out)\b`)
	pageMarkup  = regexp.MustCompile(`(?i)<(!doctype html|html|head|body|title|h[1-6]|p|div|center)[\s>]`)
)

func isWebPage(body []byte) bool { return pageMarkup.Match(body[:min(len(body), 1024)]) }

// readAcknowledgement reads the reply to a change, which has three outcomes. It
// is done if the body is empty or has words of success, and declined if Keepit
// says no. Anything else is unconfirmed, as a gateway may answer 200 by itself.
func readAcknowledgement(r io.Reader) error {
	body, err := io.ReadAll(r)
	if err != nil {
		return unreadable(err)
	}
	if isWebPage(body) {
		return unconfirmed("a web page")
	}
	_, _, err = openDocument(bytes.NewReader(body), "")
	if _, isError := errors.AsType[declined](err); isError {
		return err
	}

	text := strings.Trim(string(body), " \t\r\n\ufeff")
	switch {
	case errors.Is(err, errEmpty):
		return nil
	case successWords.MatchString(text) && !negation.MatchString(text):
		return nil
	case refusalWords.MatchString(text) && !outageWords.MatchString(text):
		return declined(text)
	}
	return unconfirmed(text)
}
