package problem

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	maxMistakes = 20
	maxQuoted   = 64
)

// Mistakes collects what is wrong with a request, at most one for each field.
type Mistakes []mistake

type mistake struct{ field, cause string }

// Addf adds a mistake, unless the field has one.
func (m *Mistakes) Addf(field, format string, args ...any) {
	if len(*m) < maxMistakes && !m.Has(field) {
		*m = append(*m, mistake{field: field, cause: fmt.Sprintf(format, args...)})
	}
}

// Has reports whether a field has a mistake. A rule between fields must not
// blame one for the other's value, which is then not the one that was meant.
func (m Mistakes) Has(field string) bool {
	return slices.ContainsFunc(m, func(known mistake) bool { return known.field == field })
}

// Check adds err as a mistake, unless it is nil.
func (m *Mistakes) Check(field string, err error) {
	if err != nil {
		m.Addf(field, "%s", err)
	}
}

// Err returns all mistakes as one error, or nil.
func (m Mistakes) Err() error {
	lines := make([]string, len(m))
	for i, one := range m {
		lines[i] = one.field + ": " + one.cause
	}
	switch len(lines) {
	case 0:
		return nil
	case 1:
		return Invalidf("%s", lines[0])
	default:
		return Invalidf("%d mistakes:\n- %s", len(lines), strings.Join(lines, "\n- "))
	}
}

// Quoted repeats a caller's text in an error, cut short if it is long.
func Quoted(text string) string {
	if len(text) > maxQuoted {
		return strconv.Quote(strings.ToValidUTF8(text[:maxQuoted], "")) + "..."
	}
	return strconv.Quote(text)
}
