// Package instant reads points in time as people and Keepit write them.
package instant

import (
	"fmt"
	"regexp"
	"strings"
	"time"
)

const maxText = 64

var (
	zoned = []string{
		time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07", "2006-01-02T15:04Z07:00",
	}
	unzoned = []string{"2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly}

	dayOrMonthFirst = regexp.MustCompile(`^\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}`)
	gapBeforeZone   = regexp.MustCompile(` ([Z+-])`)
)

// Parse reads an RFC 3339 time or a near relative, and returns it in UTC,
// rounded down to a second. A time without a zone is taken as UTC, and a date
// alone as the start of that day; hadZone is false for both.
func Parse(text string) (t time.Time, hadZone bool, err error) {
	text = strings.TrimSpace(text)
	if len(text) > maxText {
		return time.Time{}, false, fmt.Errorf("a time has at most %d characters, and this one has %d",
			maxText, len(text))
	}
	clean := strings.Replace(strings.ToUpper(text), "UTC", "Z", 1)
	clean = strings.Replace(gapBeforeZone.ReplaceAllString(clean, "$1"), " ", "T", 1)

	if t, ok := parseAny(zoned, clean); ok {
		return t, true, nil
	}
	if t, ok := parseAny(unzoned, clean); ok {
		return t, false, nil
	}
	if dayOrMonthFirst.MatchString(text) {
		return time.Time{}, false, fmt.Errorf("%q could have the day or the month first; "+
			"start with the year, like 2027-04-03", text)
	}
	return time.Time{}, false, fmt.Errorf("%q is not a valid time; "+
		"write it like 2027-04-03T12:00:00Z or 2027-04-03", text)
}

func parseAny(layouts []string, text string) (time.Time, bool) {
	for _, layout := range layouts {
		t, err := time.Parse(layout, text)
		t = t.UTC().Truncate(time.Second)
		// The zero time means "not set", and a five-digit year cannot be written back.
		if err == nil && t.Year() > 1 && t.Year() <= 9999 {
			return t, true
		}
	}
	return time.Time{}, false
}

// Format writes t as YYYY-MM-DDTHH:MM:SSZ, and the zero time as "".
func Format(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

// HasPassed is true from t itself on. The zero time stands for never.
func HasPassed(t time.Time) bool { return !t.IsZero() && !time.Now().Before(t) }
