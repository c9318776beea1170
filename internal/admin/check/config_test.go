package check

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestAFileReadsTheSameHoweverWindowsSavesIt(t *testing.T) {
	const file = "{\r\n\t\"host\": \"dk-co\",\r\n\t\"password\": \"blåbær🔑\"\r\n}\r\n"
	for _, saved := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		content, err := saved.NewEncoder().Bytes([]byte(file))
		require.NoError(t, err)
		c, err := parseConfig(content)
		require.NoError(t, err, saved)
		require.Equal(t, map[string]any{"host": "dk-co", "password": "blåbær🔑"}, c.fields, saved)
		require.Equal(t, saved != unicode.UTF8, c.isReencoded)
	}
}

func TestABadFileGetsItsCauseAndIsNotRepeated(t *testing.T) {
	for content, cause := range map[string]string{
		" \r\n":                                 "is empty",
		"\ufeff":                                "is empty",
		"null":                                  "is not a JSON object",
		`["hunter2"]`:                           "is not a JSON object",
		"{\"password\": \"hunter2\xe5\"}":       "save it as UTF-8",
		"\ufeff{\"password\": \"hunter2\xe5\"}": "save it as UTF-8",
		"\xff\xfe\x00\x00{\x00\x00\x00":         "save it as UTF-8",
		`{"password": "hunter2"`:                "line 1: it ends too early",
		"{\n\"password\": \"hunter2\",\n}":      "line 3: remove the comma",
		`{"password": "hunter2\d"}`:             `write a backslash inside quotes as \\`,
		`{"password": "hunter"2"}`:              "a quote inside a value",
		"{\"password\": \"hunter2\n}":           "a closing quote is missing",
		`{"password": “hunter2”}`:               "use straight double quotes",
		`{'password': 'hunter2'}`:               "use straight double quotes",
		"{\n// hunter2\n}":                      "line 2: JSON has no comments",
		`{} {"password": "hunter2"}`:            "something follows the closing brace",
		"```json\n{}\n```":                      "remove the lines of backticks",
		"password=hunter2":                      "with each name and value in double quotes",
		strings.Repeat(" ", maxFile+1):          "is over 1 MiB",
	} {
		_, err := parseConfig([]byte(content))
		require.ErrorContains(t, err, cause)
		require.NotContains(t, err.Error(), "hunter")
	}
}
