package check

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxFile is far more than any config needs, even with many certificates in it.
const maxFile = 1 << 20

// ignoredFields only have a meaning in a Vault server. Without the first four, nothing rotates the root credential.
var ignoredFields = []string{
	"rotation_period", "rotation_schedule", "rotation_window", "disable_automated_rotation",
	"site", "password_policy", "verify_connection",
}

// config is what the file gives for the mount's config. The engine itself checks the fields.
type config struct {
	fields  map[string]any
	ignored []string
	// isReencoded is set for a file that is not plain UTF-8.
	isReencoded bool
}

// readConfig reads a file, or standard input for "-". Its errors repeat nothing of the content.
func readConfig(ctx context.Context, file string, stdin io.Reader) (config, error) {
	name := "the file " + filepath.Base(file)
	if file == "-" {
		name = "standard input"
	}
	content, err := readUnlessInterrupted(ctx, file, stdin)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		return config{}, fmt.Errorf("%s cannot be read: %w", name, err)
	}
	c, err := parseConfig(content)
	if err != nil {
		return config{}, fmt.Errorf("%s %w", name, err)
	}
	return c, nil
}

// readUnlessInterrupted does not keep someone who has pressed Ctrl+C waiting for a terminal or a pipe.
func readUnlessInterrupted(ctx context.Context, file string, stdin io.Reader) ([]byte, error) {
	var content []byte
	done := make(chan error, 1)
	go func() {
		var err error
		content, err = readBounded(file, stdin)
		done <- err
	}()
	select {
	case err := <-done:
		return content, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func readBounded(file string, stdin io.Reader) ([]byte, error) {
	source := stdin
	if file != "-" {
		opened, err := os.Open(file) //nolint:gosec // The user names the file.
		if err != nil {
			return nil, err
		}
		defer func() { _ = opened.Close() }()
		source = opened
	}
	return io.ReadAll(io.LimitReader(source, maxFile+1))
}

// parseConfig returns errors that go on from the file's name.
func parseConfig(content []byte) (c config, _ error) {
	if len(content) > maxFile {
		return c, errors.New("is over 1 MiB, which no config is")
	}
	text, err := toUTF8(content)
	if err != nil {
		return c, err
	}
	c.isReencoded = !bytes.Equal(text, content)
	if c.fields, err = parseObject(text); err != nil {
		return c, err
	}
	for _, name := range ignoredFields {
		if _, given := c.fields[name]; given {
			delete(c.fields, name)
			c.ignored = append(c.ignored, name)
		}
	}
	return c, nil
}

// toUTF8 reads text as Windows saves it too: with a byte order mark, or in UTF-16.
func toUTF8(content []byte) ([]byte, error) {
	// JSON starts with an ASCII character, so a NUL in the first two bytes shows UTF-16 that has no mark.
	fallback := encoding.Nop
	if len(content) >= 2 && content[0] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	} else if len(content) >= 2 && content[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(fallback.NewDecoder()), content)
	// A character that was misread would change a password, and a wrong one counts toward a lock-out.
	if err != nil || bytes.ContainsRune(text, utf8.RuneError) || bytes.ContainsRune(text, 0) {
		return nil, errors.New("is not text in UTF-8 or UTF-16; save it as UTF-8")
	}
	return text, nil
}

func parseObject(text []byte) (map[string]any, error) {
	const example = `{"host": "dk-co", "username": "...", "password": "..."}`
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, errors.New("is empty; it needs " + example)
	}
	// Unlike a Decoder, Unmarshal also finds what follows the value.
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		at := max(int(syntax.Offset)-1, 0)
		line := 1 + bytes.Count(text[:at], []byte("\n"))
		return nil, fmt.Errorf("is not valid JSON at line %d: %s", line, syntaxHint(syntax, text, at))
	}
	var fields map[string]any
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber() // A server hands numbers to the engine so.
	if decoder.Decode(&fields) != nil || fields == nil {
		return nil, errors.New("is not a JSON object; it needs " + example)
	}
	return fields, nil
}

// syntaxHint names the likely mistake at text[at]. The parser's own words would quote a character of the file.
func syntaxHint(syntax *json.SyntaxError, text []byte, at int) string {
	found, _ := utf8.DecodeRune(text[at:])
	switch words := syntax.Error(); {
	case strings.Contains(words, "unexpected end"):
		return "it ends too early; check for a missing quote or closing brace"
	case strings.Contains(words, "escape"):
		return `write a backslash inside quotes as \\`
	case strings.Contains(words, "in string literal"):
		return `a closing quote is missing, or a value has a line break or tab that must be written as \n or \t`
	case strings.Contains(words, "after top-level value"):
		return "something follows the closing brace"
	case strings.ContainsRune("'\u2018\u2019\u201c\u201d\u201e", found):
		return `use straight double quotes (") around names and values`
	case found == '`':
		return "remove the lines of backticks that were copied with it"
	case found == '/' || found == '#':
		return "JSON has no comments"
	case found == '}' && bytes.HasSuffix(bytes.TrimSpace(text[:at]), []byte(",")):
		return "remove the comma before the closing brace"
	case strings.Contains(words, "after object key:value pair"):
		return `a comma is missing, or a quote inside a value must be written as \"`
	}
	return `write it as {"name": "value", "name": "value"}, with each name and value in double quotes`
}
