// Package period reads and writes lengths of time: ISO 8601 periods, Vault's
// durations and plain seconds.
package period

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Period is a length of time. Months are kept apart from the rest because
// their length depends on when they start. The zero Period means "not set".
type Period struct {
	months int
	fixed  time.Duration
}

// Of returns the period that always lasts d.
func Of(d time.Duration) Period { return Period{fixed: d} }

// IsZero reports whether the period is unset.
func (p Period) IsZero() bool { return p == Period{} }

// After returns the end of the period that begins at start. Months follow the
// UTC calendar and never spill over: a month after 31 January is the last day
// of February.
func (p Period) After(start time.Time) time.Time {
	if p.months == 0 {
		return start.Add(p.fixed)
	}
	end := start.UTC().AddDate(0, p.months, 0)
	if end.Day() != start.UTC().Day() {
		end = end.AddDate(0, 0, -end.Day())
	}
	return end.Add(p.fixed)
}

// From returns how long the period lasts when it begins at start.
func (p Period) From(start time.Time) time.Duration { return p.After(start).Sub(start) }

// Shortest returns a length that the period reaches whenever it begins.
func (p Period) Shortest() time.Duration { return time.Duration(p.months)*28*day + p.fixed }

// Seconds returns the period in seconds, if it is a fixed, whole number of them.
func (p Period) Seconds() (int64, bool) {
	return int64(p.fixed / time.Second), p.months == 0 && p.fixed%time.Second == 0
}

// String returns the ISO 8601 form, or "" for the zero Period.
func (p Period) String() string {
	if p.IsZero() {
		return ""
	}
	date := part(p.months/12, "Y") + part(p.months%12, "M") + part(int(p.fixed/day), "D")
	if p.fixed%day == 0 {
		return "P" + date
	}
	return "P" + date + "T" + clock(p.fixed%day)
}

// HoursMinutesSeconds returns d, rounded down to a second, as an ISO 8601
// period with no unit above hours and no fraction.
func HoursMinutesSeconds(d time.Duration) string {
	if d < time.Second {
		return "PT0S"
	}
	return "PT" + clock(d.Truncate(time.Second))
}

func clock(d time.Duration) string {
	text := part(int(d/time.Hour), "H") + part(int(d%time.Hour/time.Minute), "M")
	if d%time.Minute == 0 {
		return text
	}
	seconds := fmt.Sprintf("%d.%09d", d%time.Minute/time.Second, d%time.Second)
	return text + strings.TrimSuffix(strings.TrimRight(seconds, "0"), ".") + "S"
}

func part(n int, unit string) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(n) + unit
}

// MarshalText stores the period in its ISO 8601 form.
func (p Period) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads any form that Parse does.
func (p *Period) UnmarshalText(text []byte) (err error) {
	*p, err = Parse(string(text))
	return err
}
