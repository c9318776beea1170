package route

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/vault/sdk/framework"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	maxCACert = 1 << 20

	byteOrderMark = '\ufeff'
)

// asText refuses a JSON number, which may have lost digits on its way. Its
// errors never quote the value, which may be a password.
func asText(raw any) (string, error) {
	text, ok := raw.(string)
	switch {
	case !ok && raw != nil:
		return "", errors.New("it must be one string")
	case strings.Contains(text, "\x00"):
		return "", errors.New("it has a NUL character or is UTF-16 text; save the file as UTF-8")
	case strings.ContainsRune(text, utf8.RuneError):
		// The CLI has by now put U+FFFD in place of each byte that was not UTF-8.
		return "", errors.New("it is not UTF-8 text, but perhaps UTF-16 or a Windows code page; " +
			"save the file as UTF-8")
	}
	return text, nil
}

// textual is a codec for text, less the byte order mark and the last line end
// that come with a value from a file.
func textual[V any](parse func(string) (V, error), show func(V) any) Codec[V] {
	parseRaw := func(raw any, _ *problem.Warnings) (value V, err error) {
		text, err := asText(raw)
		if err != nil {
			return value, err
		}
		return parse(strings.TrimRight(strings.TrimLeft(text, string(byteOrderMark)), "\r\n"))
	}
	return Codec[V]{fieldType: framework.TypeString, parse: parseRaw, show: show}
}

// trim removes spaces and byte order marks, which are unseen, from both ends.
func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r == byteOrderMark })
}

// trimmed is a codec for a name, around which spaces mean nothing.
func trimmed(check func(string) error) Codec[string] {
	return textual(func(text string) (string, error) {
		text = trim(text)
		if text == "" {
			return "", nil
		}
		return text, check(text)
	}, Same)
}

// verbatim is a codec for text in which spaces count.
func verbatim(check func(string) error) Codec[string] {
	return textual(func(text string) (string, error) { return text, check(text) }, Same)
}

// lineOf returns a check for one line of at most limit bytes.
func lineOf(limit int) func(string) error {
	return func(text string) error { return plain.CheckLine(text, limit) }
}

// The codecs for text.
var (
	Word         = trimmed(lineOf(plain.MaxName))
	Username     = trimmed(plain.CheckUsername)
	AccountID    = trimmed(keepitapi.CheckAccountID)
	Password     = verbatim(lineOf(plain.MaxPassword))
	Descr        = verbatim(plain.CheckDescr)
	Template     = textual(nametemplate.Parse, func(t nametemplate.Template) any { return t.String() })
	Certificates = textual(parseCertificates, Same)
)

// Host reads a region, a host name or a URL.
var Host = scalar(framework.TypeString, "", func(text string, w *problem.Warnings) (endpoint.URL, error) {
	base, droppedPath, err := endpoint.Parse(text)
	if err == nil && droppedPath {
		w.Warnf("the URL's path is dropped, which leaves %s", base)
	}
	return base, err
}, func(u endpoint.URL) any { return string(u) })

// The codecs for a choice among words.
var (
	CredentialMode = oneOf("generated or assigned", func(m store.CredentialMode) string { return string(m) },
		store.ModeGenerated, store.ModeAssigned)
	ReadBack = oneOf("enforce, strict or warn", store.ReadBack.String, store.Enforce, store.Strict, store.Warn)
)

// oneOf reads a choice by its name, in any letter case. The first is the default.
func oneOf[V any](names string, name func(V) string, choices ...V) Codec[V] {
	return scalar(framework.TypeString, choices[0], func(text string, _ *problem.Warnings) (V, error) {
		if i := slices.IndexFunc(choices, func(v V) bool { return strings.EqualFold(text, name(v)) }); i >= 0 {
			return choices[i], nil
		}
		return choices[0], errors.New("write " + names)
	}, func(v V) any { return name(v) })
}

// parseCertificates returns the certificates in PEM text, in one spelling.
func parseCertificates(text string) (string, error) {
	if len(text) > maxCACert {
		return "", fmt.Errorf("it has at most %d bytes, and this one has %d", maxCACert, len(text))
	}
	var clean strings.Builder
	found := 0
	for block, rest := pem.Decode([]byte(strings.TrimSpace(text))); block != nil; block, rest = pem.Decode(rest) {
		found++
		if block.Type != "CERTIFICATE" {
			return "", fmt.Errorf("it has a %s block; give certificates only, as reading config returns them",
				problem.Quoted(block.Type))
		}
		if _, err := x509.ParseCertificate(block.Bytes); err != nil {
			return "", fmt.Errorf("certificate %d cannot be read: %w", found, err)
		}
		clean.Write(pem.EncodeToMemory(block))
	}
	if found != strings.Count(text, "-----BEGIN") || (found == 0 && strings.TrimSpace(text) != "") {
		return "", errors.New("it is not whole PEM certificates; to give a file to the CLI, write ca_cert=@file.pem")
	}
	return clean.String(), nil
}
