package instant

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

var spellings = []struct {
	text, want string
	hadZone    bool
}{
	{"2027-04-03T12:00:00Z", "2027-04-03T12:00:00Z", true},
	{" 2027-04-03t12:00:00z\n", "2027-04-03T12:00:00Z", true},
	{"2027-04-03T14:00:00.999+02:00", "2027-04-03T12:00:00Z", true},
	{"2027-04-03 07:00:00-05:00", "2027-04-03T12:00:00Z", true},
	{"2027-04-03 14:00:00 +0200", "2027-04-03T12:00:00Z", true},
	{"2027-04-03 12:00:00 UTC", "2027-04-03T12:00:00Z", true},
	{"2027-04-03T12:00Z", "2027-04-03T12:00:00Z", true},
	{"2027-04-03 12:00:00", "2027-04-03T12:00:00Z", false},
	{"2027-04-03T12:00", "2027-04-03T12:00:00Z", false},
	{"2027-04-03", "2027-04-03T00:00:00Z", false},
}

func TestOrdinarySpellingsGiveTheSameTime(t *testing.T) {
	for _, c := range spellings {
		got, hadZone, err := Parse(c.text)
		require.NoError(t, err, c.text)
		require.Equal(t, c.want, Format(got), c.text)
		require.Equal(t, c.hadZone, hadZone, c.text)
	}
}

func TestARefusalNamesItsCause(t *testing.T) {
	for text, want := range map[string]string{
		"03/04/2027":                "day or the month first",
		"3.4.27 12:00":              "day or the month first",
		"2027-02-30":                "not a valid time",
		"tomorrow":                  "not a valid time",
		"0001-01-01T00:00:00Z":      "not a valid time",
		"9999-12-31T23:00:00-05:00": "not a valid time",
		strings.Repeat("2", 1<<20):  "at most 64 characters",
	} {
		_, _, err := Parse(text)
		require.ErrorContains(t, err, want)
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range spellings {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, _, err := Parse(text)
		if err != nil {
			return
		}
		require.Regexp(t, `^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$`, Format(got))
		again, hadZone, err := Parse(Format(got))
		require.NoError(t, err)
		require.True(t, hadZone)
		require.True(t, again.Equal(got))
	})
}
