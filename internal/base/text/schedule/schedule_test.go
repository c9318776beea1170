package schedule

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var monday = time.Date(2026, 12, 21, 12, 0, 0, 0, time.FixedZone("far east", 13*3600))

func TestEachSpellingOfAScheduleComesAtTheSameTimeInUTC(t *testing.T) {
	for _, text := range []string{"0 0 * * 0", " 0  0 * *\tSUN\n", "0 0 * * sun", "0 0 * * 7", "@weekly", "@WEEKLY"} {
		s, err := Parse(text)
		require.NoError(t, err, text)
		require.Equal(t, time.Date(2026, 12, 27, 0, 0, 0, 0, time.UTC), s.Next(monday), text)
	}
	weekend, err := Parse("0 0 * * 6-7")
	require.NoError(t, err)
	require.Equal(t, time.Sunday, weekend.Next(weekend.Next(monday)).Weekday())
}

func TestABadScheduleIsRefusedWithItsCause(t *testing.T) {
	for text, cause := range map[string]string{
		"0 0 0 * * *": "five fields", "daily": "five fields", "@every 1h": "five fields", "TZ=CET 0 0 * * *": "in UTC", "TZ=CET 0 0 * *": "in UTC",
		"61 * * * *": "above maximum", "0 0 30 2 *": "never comes", strings.Repeat("1,", 200): "at most 256",
	} {
		_, err := Parse(text)
		require.ErrorContains(t, err, cause, text)
	}
}

func FuzzSchedule(f *testing.F) {
	for _, seed := range []string{"*/5 1-3 1,15 JAN 5-7", "@daily", "0 0 29 2 *", "TZ=", "? ? ? ? ?"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		s, err := Parse(text)
		if err != nil || s.IsZero() {
			return
		}
		again, err := Parse(s.String())
		require.NoError(t, err)
		require.True(t, s.Next(monday).After(monday))
		require.Equal(t, s.Next(monday), again.Next(monday))
	})
}
