package keepitapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"
)

// A successful reply may hold a password that nobody else knows, and the XML
// parser quotes its input. So these errors never carry the parser's words.
var (
	errTooLarge   = errors.New("the reply is too large")
	errMalformed  = errors.New("the reply is cut short or is not valid XML")
	errUnexpected = errors.New("the reply is not the expected document; " +
		"something other than Keepit's API may have answered")
	errEmpty     = errors.New("the reply is empty")
	errSlowReply = errors.New("the reply did not arrive in time")
)

// declined is what Keepit said in place of a result, under a status that means success.
type declined string

func (declined) Error() string { return "the reply is an error" }

var (
	denialWords  = regexp.MustCompile(`(?i)\b(forbidden|unauthori[sz]ed)\b`)
	plainRefusal = regexp.MustCompile(`(?i)^\W*(\d{3}\W+)?` +
		`(forbidden|unauthori[sz]ed|not found|access denied|primary credentials required)\W*$`)
)

// errorText returns the words of an <error> document or a plain refusal, or else the body as it is.
func errorText(body []byte) (text string, isError bool) {
	_, _, err := openDocument(bytes.NewReader(body), "")
	if said, ok := errors.AsType[declined](err); ok {
		return string(said), true
	}
	return string(body), false
}

func tooLarge(limit int64) error { return fmt.Errorf("%w (over %d MiB)", errTooLarge, limit>>20) }

func unreadable(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, context.DeadlineExceeded):
		return errSlowReply
	default:
		return errMalformed
	}
}

// openDocument reads up to the root element, which must have the given name.
func openDocument(r io.Reader, root string) (*xml.Decoder, *xml.StartElement, error) {
	decoder := xml.NewDecoder(r)
	for blank := true; ; {
		next, err := decoder.Token()
		if blank && errors.Is(err, io.EOF) {
			return nil, nil, errEmpty
		}
		if err != nil {
			return nil, nil, unreadable(err)
		}
		switch token := next.(type) {
		case xml.CharData:
			if len(token) > 1 && plainRefusal.Match(token) {
				return nil, nil, declined(token)
			}
			blank = blank && len(bytes.Trim(token, " \t\r\n\ufeff")) == 0
		case xml.StartElement:
			switch token.Name.Local {
			case root:
				return decoder, &token, nil
			case "error":
				var document struct {
					Code        string `xml:"code"`
					Description string `xml:"description"`
					Text        string `xml:",chardata"`
				}
				_ = decoder.DecodeElement(&document, &token) // Part of a reason is better than none.
				return nil, nil, declined(document.Code + " " + document.Description + " " + document.Text)
			}
			return nil, nil, errUnexpected
		}
	}
}

func readDocument[T any](r io.Reader, root string) (document T, err error) {
	decoder, start, err := openDocument(r, root)
	if err != nil {
		return document, err
	}
	err = decoder.DecodeElement(&document, start)
	return document, unreadable(err)
}

// readDirectory is readDocument for a list that Keepit may leave out when there is nothing in it.
func readDirectory[T any](r io.Reader, root string) (T, error) {
	document, err := readDocument[T](r, root)
	if errors.Is(err, errEmpty) {
		err = nil
	}
	return document, err
}

func readAccount(r io.Reader) (string, error) {
	user, err := readDocument[struct {
		ID string `xml:"id"`
	}](r, "user")
	if err != nil {
		return "", err
	}
	account := strings.TrimSpace(user.ID)
	if CheckAccountID(account) != nil {
		return "", errors.New("the reply has no usable account id")
	}
	return account, nil
}

// readCredentials reads the reply to a create. Keepit need not repeat
// credentials that were assigned.
func readCredentials(r io.Reader, assigned Credentials) (Credentials, error) {
	body, err := io.ReadAll(r)
	if err != nil {
		return assigned, unreadable(err)
	}
	reply, err := readDocument[struct {
		Name     string `xml:"aname"`
		Password string `xml:"apass"`
	}](bytes.NewReader(body), "credentials")
	if err != nil && assigned.Username != "" {
		return assigned, readAcknowledgement(bytes.NewReader(body))
	}
	if err != nil {
		return assigned, err
	}
	made := Credentials{
		Username: cmp.Or(reply.Name, assigned.Username),
		Password: cmp.Or(reply.Password, assigned.Password),
	}
	if made.Password == "" || strings.ContainsFunc(made.Password, unicode.IsControl) {
		return assigned, errors.New("the reply has no usable password")
	}
	// A token that could not be revoked is not handed out.
	if err := CheckTokenName(made.Username); err != nil {
		return assigned, err
	}
	return made, nil
}
