package endpoint

import (
	"net/netip"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
)

var spellings = []struct {
	text    string
	want    URL
	region  string
	dropped bool
}{
	{"dk-co", "https://dk-co.keepit.com", "dk-co", false},
	{" DK-CO\n", "https://dk-co.keepit.com", "dk-co", false},
	{"ws.keepit", "https://ws.keepit.com", "ws", false},
	{"dk-co.keepit.com", "https://dk-co.keepit.com", "dk-co", false},
	{"HTTPS://dk-co.Keepit.com.:443/", "https://dk-co.keepit.com", "dk-co", false},
	{"https://dk-co.keepit.com/users/abc/tokens?secondary=1", "https://dk-co.keepit.com", "dk-co", true},
	{"us-dc.keepit.com/desktop/#/users/a@b.example", "https://us-dc.keepit.com", "us-dc", true},
	{"https://dk-co.keepit.com.example.org", "https://dk-co.keepit.com.example.org", "", false},
	{"localhost:8443", "https://localhost:8443", "", false},
	{"http://127.0.0.1:8080", "http://127.0.0.1:8080", "", false},
	{"http://[::1]:8080/", "http://[::1]:8080", "", false},
}

var refusals = map[string]string{
	"http://dk-co.keepit.com":              "loopback only",
	"http://127.0.0.1.example.org":         "loopback only",
	"ftp://localhost":                      "use https://",
	"https://me:hunter2@dk-co.keepit.com":  "credentials",
	"me:hunter2#x@dk-co.keepit.com":        "credentials",
	"https://me:hunter2%@dk-co.keepit.com": "credentials",
	"hunter2":                              "not a Keepit region",
	"dk co":                                "not a region, host name or URL",
	"":                                     "not a region, host name or URL",
	"localhost:70000":                      "port",
}

func TestOrdinarySpellingsGiveTheSameURL(t *testing.T) {
	for _, c := range spellings {
		got, dropped, err := Parse(c.text)
		require.NoError(t, err, c.text)
		require.Equal(t, c.want, got, c.text)
		require.Equal(t, c.region, got.Region(), c.text)
		require.Equal(t, c.dropped, dropped, c.text)
	}
}

func TestARefusalNamesItsCauseAndNoPassword(t *testing.T) {
	for text, want := range refusals {
		_, _, err := Parse(text)
		require.ErrorContains(t, err, want, text)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range spellings {
		f.Add(c.text)
	}
	for text := range refusals {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		base, _, err := Parse(text)
		if err != nil {
			return
		}
		u, err := url.Parse(string(base))
		require.NoError(t, err)
		require.Equal(t, url.URL{Scheme: u.Scheme, Host: u.Host}, *u)
		if u.Scheme != "https" && u.Hostname() != "localhost" {
			require.True(t, netip.MustParseAddr(u.Hostname()).IsLoopback())
		}
		again, dropped, err := Parse(string(base))
		require.NoError(t, err)
		require.False(t, dropped)
		require.Equal(t, base, again)
	})
}
