package keepit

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

// mistakes collects what is wrong with a request, at most one for each field.
type mistakes []mistake

type mistake struct{ field, cause string }

func (m *mistakes) addf(field, format string, args ...any) {
	if len(*m) < maxMistakes && !slices.ContainsFunc(*m, func(known mistake) bool { return known.field == field }) {
		*m = append(*m, mistake{field, fmt.Sprintf(format, args...)})
	}
}

func (m *mistakes) check(field string, err error) {
	if err != nil {
		m.addf(field, "%s", err)
	}
}

func (m mistakes) err() error {
	lines := make([]string, len(m))
	for i, one := range m {
		lines[i] = one.field + ": " + one.cause
	}
	switch len(lines) {
	case 0:
		return nil
	case 1:
		return invalidf("%s", lines[0])
	default:
		return invalidf("%d mistakes:\n- %s", len(lines), strings.Join(lines, "\n- "))
	}
}

// quoted repeats a caller's text in an error, cut short if it is long.
func quoted(text string) string {
	if len(text) > maxQuoted {
		return strconv.Quote(strings.ToValidUTF8(text[:maxQuoted], "")) + "..."
	}
	return strconv.Quote(text)
}
