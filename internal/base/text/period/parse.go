package period

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/sosodev/duration"
)

const (
	day = 24 * time.Hour

	// maxYears keeps every sum of a time and a period far from overflow.
	maxYears = 100
	maxText  = 64

	number = `\d+(?:\.\d+)?`
)

// The duration library accepts "P", "PP1D" and "P1D1D", so the shape of a
// period is checked here before the library reads its numbers.
var (
	isoShape     = regexp.MustCompile(`^P` + units("Y", "M", "W", "D") + `(?:T` + units("H", "M", "S") + `)?$`)
	isoAnyOrder  = regexp.MustCompile(`^P(?:T|` + number + `[YMWDHS])+$`)
	goShape      = regexp.MustCompile(`^` + units("y", "mo", "w", "d", "h", "m", "s", "ms") + `$`)
	goAnyOrder   = regexp.MustCompile(`^(?:` + number + `(?:ms|mo|[ywdhms]) ?)+$`)
	secondsShape = regexp.MustCompile(`^` + number + `$`)
	// A capital M may be months, unless a smaller unit than those has come before it.
	capitalM    = regexp.MustCompile(`^[^WwDdHh]*\d ?M(?:$|[^A-Za-z])`)
	unitWord    = regexp.MustCompile(`(\d) ?([a-z]+)(?:,? and |, )?`)
	unitThenGap = regexp.MustCompile(`([a-z]) (\d)`)
)

var (
	errShape = errors.New("write it like PT1H, P30D, 1h30m, 30d or 3600 (seconds)")
	errEmpty = errors.New("it has no amount after the P or T; write it like PT1H or P30D")
	errOrder = errors.New("its units are repeated or out of order; go from largest to smallest, " +
		"with a T before the hours of an ISO 8601 period")
	errMinute   = errors.New("the unit M could be minutes or months; write 1m or PT1M for a minute, P1M for a month")
	errNegative = errors.New("it is negative")
	errFraction = errors.New("a fraction of a month or year has no fixed length; use days")
	errTooShort = errors.New("it is shorter than a millisecond")
	errTooLong  = fmt.Errorf("it is longer than %d years", maxYears)
)

var shortUnits = map[string]string{
	"year": "y", "yr": "y", "month": "mo", "week": "w", "wk": "w", "day": "d", "hour": "h", "hr": "h",
	"minute": "m", "min": "m", "second": "s", "sec": "s", "millisecond": "ms",
}

// shortened turns "1 hour and 30 minutes" into "1h30m".
func shortened(lower string) string {
	return unitWord.ReplaceAllStringFunc(strings.Join(strings.Fields(lower), " "), func(match string) string {
		parts := unitWord.FindStringSubmatch(match)
		return parts[1] + cmp.Or(shortUnits[strings.TrimSuffix(parts[2], "s")], parts[2])
	})
}

func units(names ...string) string {
	var pattern strings.Builder
	for _, name := range names {
		pattern.WriteString(`(?:(` + number + `)` + name + `)?`)
	}
	return pattern.String()
}

// Parse reads an ISO 8601 period (PT1H), a Vault duration (1h, 30d), words (2 hours)
// or a number of seconds, to the millisecond. Empty text and zero are the zero Period.
func Parse(text string) (Period, error) {
	text = strings.TrimSpace(text)
	if len(text) > maxText {
		return Period{}, fmt.Errorf("a period has at most %d characters, and this one has %d", maxText, len(text))
	}
	amounts, err := read(text)
	var p Period
	if err == nil {
		p, err = total(amounts)
	}
	if err != nil {
		return Period{}, fmt.Errorf("%q is not a valid period: %w", text, err)
	}
	return p, nil
}

func read(text string) (*duration.Duration, error) {
	switch {
	case text == "":
		return &duration.Duration{}, nil
	case strings.Contains(text, "-") && strings.ContainsAny(text, "0123456789") && strings.ContainsAny(text[:1], "-Pp"):
		return nil, errNegative
	case secondsShape.MatchString(text):
		return &duration.Duration{Seconds: amount(text)}, nil
	case text[0] == 'P' || text[0] == 'p':
		return readISO(strings.ReplaceAll(strings.ToUpper(text), ",", "."))
	default:
		return readGo(text)
	}
}

func readISO(text string) (*duration.Duration, error) {
	switch {
	case text == "P" || strings.HasSuffix(text, "T"):
		return nil, errEmpty
	case isoShape.MatchString(text):
		return duration.Parse(text)
	case isoAnyOrder.MatchString(text):
		return nil, errOrder
	default:
		return nil, errShape
	}
}

func readGo(text string) (*duration.Duration, error) {
	lower := shortened(strings.ToLower(text))
	if !goAnyOrder.MatchString(lower) {
		return nil, errShape
	}
	if capitalM.MatchString(strings.Join(strings.Fields(text), " ")) {
		return nil, errMinute
	}
	m := goShape.FindStringSubmatch(unitThenGap.ReplaceAllString(lower, "$1$2"))
	if m == nil {
		return nil, errOrder
	}
	return &duration.Duration{
		Years: amount(m[1]), Months: amount(m[2]), Weeks: amount(m[3]), Days: amount(m[4]),
		Hours: amount(m[5]), Minutes: amount(m[6]), Seconds: amount(m[7]) + amount(m[8])/1000,
	}, nil
}

// amount reads digits that a pattern has already matched; an absent unit is 0.
func amount(digits string) float64 {
	n, _ := strconv.ParseFloat(digits, 64)
	return n
}

// total adds the amounts up in floating point, where an overflow can be seen.
func total(d *duration.Duration) (Period, error) {
	months := d.Years*12 + d.Months
	seconds := (((d.Weeks*7+d.Days)*24+d.Hours)*60+d.Minutes)*60 + d.Seconds
	milliseconds := math.Round(seconds * 1000)
	switch {
	case months/12+milliseconds/1000/(365.25*day.Seconds()) > maxYears:
		return Period{}, errTooLong
	case months != math.Trunc(months):
		return Period{}, errFraction
	case seconds > 0 && milliseconds == 0:
		// Rounding it to zero would remove the limit that it was meant to set.
		return Period{}, errTooShort
	}
	return Period{months: int(months), fixed: time.Duration(milliseconds) * time.Millisecond}, nil
}
