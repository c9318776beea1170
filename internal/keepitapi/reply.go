package keepitapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
)

// A successful reply may hold a password that nobody else knows, and the XML
// parser quotes its input. So these errors never carry the parser's words.
var (
	errTooLarge   = errors.New("the reply is too large")
	errMalformed  = errors.New("the reply is cut short or is not valid XML")
	errUnexpected = errors.New("the reply is not the expected document; something other than Keepit's API may have answered")
	errSlowReply  = errors.New("the reply did not arrive in time")
)

func tooLarge(limit int64) error { return fmt.Errorf("%w (over %d MiB)", errTooLarge, limit>>20) }

func unreadable(err error) error {
	switch {
	case err == nil, errors.Is(err, errTooLarge):
		return err
	case errors.Is(err, context.DeadlineExceeded):
		return errSlowReply
	default:
		return errMalformed
	}
}

// boundedReader fails, where io.LimitReader would end quietly.
type boundedReader struct {
	r     io.Reader
	limit int64
	read  int64
}

func (b *boundedReader) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if b.read += int64(n); b.read > b.limit {
		return 0, tooLarge(b.limit)
	}
	return n, err
}

// openDocument reads up to the root element, which must have the given name.
func openDocument(r io.Reader, root string) (*xml.Decoder, *xml.StartElement, error) {
	decoder := xml.NewDecoder(r)
	for {
		next, err := decoder.Token()
		if err != nil {
			return nil, nil, unreadable(err)
		}
		if start, ok := next.(xml.StartElement); ok {
			if start.Name.Local != root {
				return nil, nil, errUnexpected
			}
			return decoder, &start, nil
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
	if assigned.Username != "" && len(bytes.TrimSpace(body)) == 0 {
		return assigned, nil
	}
	reply, err := readDocument[struct {
		Name     string `xml:"aname"`
		Password string `xml:"apass"`
	}](bytes.NewReader(body), "credentials")
	if err != nil {
		return assigned, err
	}
	made := Credentials{cmp.Or(reply.Name, assigned.Username), cmp.Or(reply.Password, assigned.Password)}
	if made.Password == "" || strings.ContainsFunc(made.Password, unicode.IsControl) {
		return assigned, errors.New("the reply has no usable password")
	}
	// A token that could not be revoked is not handed out.
	if err := CheckTokenName(made.Username); err != nil {
		return assigned, err
	}
	return made, nil
}

// readAcknowledgement reads the reply to a delete or an update. A web page
// with status 200 comes from a proxy or a portal, and proves nothing.
func readAcknowledgement(r io.Reader) error {
	body, err := io.ReadAll(r)
	if err != nil {
		return unreadable(err)
	}
	if start := bytes.ToLower(body[:min(len(body), 1024)]); bytes.Contains(start, []byte("<html")) || bytes.Contains(start, []byte("<!doctype html")) {
		return errUnexpected
	}
	return nil
}

func readACLs(r io.Reader) ([]string, error) {
	reply, err := readDocument[struct {
		Names []string `xml:"role>name"`
	}](r, "roles")
	if err != nil {
		return nil, err
	}
	if len(reply.Names) == 0 {
		return nil, errors.New("the reply names no roles")
	}
	for i, name := range reply.Names {
		reply.Names[i] = strings.TrimSpace(name)
	}
	return reply.Names, nil
}
