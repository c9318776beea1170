// Package schedule reads five-field cron schedules, which are always in UTC.
package schedule

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
)

const maxText = 256

var (
	parser = cron.NewParser(cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor)

	errShape = errors.New(`write five fields (minute, hour, day, month, weekday) in UTC, such as "0 3 * * SAT"`)
)

// Schedule is a set of minutes. The zero Schedule is unset.
type Schedule struct {
	text  string
	times cron.Schedule
}

// Parse reads a schedule, or a name for one such as @daily. Empty text gives the zero Schedule.
func Parse(text string) (Schedule, error) {
	fields := strings.Fields(text)
	text = strings.Join(fields, " ")
	isName := len(fields) == 1 && text[0] == '@'
	switch {
	case text == "":
		return Schedule{}, nil
	case len(text) > maxText:
		return Schedule{}, fmt.Errorf("a schedule has at most %d characters, and this one has %d", maxText, len(text))
	case !isName && (len(fields) != 5 || strings.ContainsAny(text, "=@")):
		return Schedule{}, errShape
	case !isName:
		fields[4] = withSundayAsZero(fields[4])
	}
	times, err := parser.Parse(strings.ToLower(strings.Join(fields, " ")))
	if err != nil {
		return Schedule{}, fmt.Errorf("%w (%w)", errShape, err)
	}
	s := Schedule{text: text, times: times}
	if s.Next(time.Now()).IsZero() {
		return Schedule{}, fmt.Errorf("%q names a date that never comes", text)
	}
	return s, nil
}

// withSundayAsZero takes 7 for Sunday, as cron does and the library does not.
func withSundayAsZero(weekdays string) string {
	days := strings.Split(weekdays, ",")
	for i, day := range days {
		if day == "7" {
			days[i] = "0"
		} else if from, isRange := strings.CutSuffix(day, "-7"); isRange {
			days[i] = from + "-6,0"
		}
	}
	return strings.Join(days, ",")
}

// Next returns the first of the schedule's times that is after t.
func (s Schedule) Next(t time.Time) time.Time { return s.times.Next(t.UTC()) }

// IsZero reports whether the schedule is unset.
func (s Schedule) IsZero() bool { return s.text == "" }

func (s Schedule) String() string { return s.text }

// MarshalText stores the schedule as it was written.
func (s Schedule) MarshalText() ([]byte, error) { return []byte(s.text), nil }

// UnmarshalText reads what Parse does.
func (s *Schedule) UnmarshalText(text []byte) (err error) {
	*s, err = Parse(string(text))
	return err
}
