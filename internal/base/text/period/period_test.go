package period

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var spellings = map[string][]string{
	"":               {"", "  ", "0", "0s", "PT0S", "P0D"},
	"PT1H":           {"PT1H", "pt1h", "1h", "1H", "3600", "3600.0", " 1h ", "60m", "PT60M", "\tPT3600S\r\n"},
	"PT30M":          {"PT0.5H", "PT0,5H", "0.5h", "30m"},
	"PT6M":           {"PT0.1H"},
	"PT1H30M":        {"1h30m", "1h 30m", "1h30m0s", "1H30M", "1h30M", "1 hour 30 minutes", "1 Hour and 30 Mins", "1hr, 30min", "90  minutes", "1.5 hours"},
	"P7D":            {"P1W", "1w", "168h"},
	"P30D":           {"30d", "30D", "P30D"},
	"P1DT12H":        {"1d12h", "P1.5D"},
	"P1M":            {"P1M", "p1m", "1 month", "1mo", "1 MONTH"},
	"P1Y":            {"P1Y", "P12M", "1y"},
	"P1Y6M":          {"P1.5Y"},
	"PT0.5S":         {"500ms", "0.5", "500MS", "500 milliseconds"},
	"P1Y2M3DT4H5M6S": {"P1Y2M3DT4H5M6S"},
}

var refusals = map[error][]string{
	errEmpty:    {"P", "PT", "P1DT"},
	errShape:    {"1 moon", "1 hour and", "PP1D", "h", "soon", "1e3", "1,5h", "P1", "NaN", "1h30", "1 000", "１h"},
	errMinute:   {"1M", "1 M", "1Y2M", "1M30S", "1M2D"},
	errNegative: {"-1h", "-PT1H", "PT-1H", "-5"},
	errOrder:    {"P1D1D", "PT1M1H", "P1H", "30m1h", "1h1h", "PT1HT1M"},
	errFraction: {"P0.5M", "P0.1Y"},
	errTooShort: {"PT0.0001S"},
	errTooLong:  {"P101Y", "PT99999999999999999999H", "9223372036854775808", "999999d"},
}

func TestOrdinarySpellingsGiveTheCleanForm(t *testing.T) {
	for want, texts := range spellings {
		for _, text := range texts {
			p, err := Parse(text)
			require.NoError(t, err, text)
			require.Equal(t, want, p.String(), text)
		}
	}
}

func TestARefusalNamesItsCause(t *testing.T) {
	for want, texts := range refusals {
		for _, text := range texts {
			_, err := Parse(text)
			require.ErrorIs(t, err, want, text)
		}
	}
	_, err := Parse(strings.Repeat("1", 1<<20))
	require.ErrorContains(t, err, "at most 64 characters")
}

func TestMonthsFollowTheCalendarAndNeverSpillOver(t *testing.T) {
	for _, c := range [][3]string{
		{"2027-01-15", "P1M", "2027-02-15"},
		{"2027-01-31", "P1M", "2027-02-28"},
		{"2028-01-31", "P1M", "2028-02-29"},
		{"2028-02-29", "P1Y", "2029-02-28"},
		{"2027-03-01", "P1Y", "2028-03-01"},
		{"2027-01-31", "P1M1D", "2027-03-01"},
	} {
		start, err := time.Parse(time.DateOnly, c[0])
		require.NoError(t, err)
		p, err := Parse(c[1])
		require.NoError(t, err)
		require.Equal(t, c[2], p.After(start).Format(time.DateOnly), c)
	}
}

func TestKeepitGetsWholeHoursMinutesAndSeconds(t *testing.T) {
	require.Equal(t, "PT768H", HoursMinutesSeconds(32*day))
	require.Equal(t, "PT1H10S", HoursMinutesSeconds(time.Hour+10900*time.Millisecond))
	require.Equal(t, "PT0S", HoursMinutesSeconds(0))
}

func FuzzParse(f *testing.F) {
	for _, texts := range spellings {
		for _, text := range texts {
			f.Add(text)
		}
	}
	for _, texts := range refusals {
		for _, text := range texts {
			f.Add(text)
		}
	}
	start := time.Date(2027, 1, 31, 12, 0, 0, 0, time.UTC)
	wire := regexp.MustCompile(`^PT(\d+H)?(\d+M)?(\d+S)?$`)
	f.Fuzz(func(t *testing.T, text string) {
		p, err := Parse(text)
		if err != nil {
			return
		}
		again, err := Parse(p.String())
		require.NoError(t, err)
		require.Equal(t, p, again)
		require.GreaterOrEqual(t, p.From(start), p.Shortest())
		require.Less(t, p.From(start), 101*366*day)
		require.Equal(t, strings.ContainsAny(text, "123456789"), !p.IsZero(), "only zero may unset a limit")
		require.Regexp(t, wire, HoursMinutesSeconds(p.From(start)))
	})
}
