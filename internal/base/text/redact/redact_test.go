package redact

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestASecretIsHiddenHoweverItIsEchoed(t *testing.T) {
	const secret = `k7%+<&"Zq,?#@!(x)=mW4pR9`
	for text, want := range map[string]string{
		"bad " + secret + " here":                              "bad [redacted] here",
		"bad " + secret[:12]:                                   "bad [redacted]",
		`k7%+&lt;&amp;&#34;Zq,?#@!(x)=mW4pR9!`:                 "[redacted]!",
		`p=k7%25%2B%3C%26%22Zq%2C%3F%23%40%21%28x%29%3DmW4pR9`: "p=[redacted]",
		"Authorization: Basic dXNlcjpub3Qta25vd24taGVyZQ==":    "Authorization: [redacted]",
		"<aname>n</aname><apass>never seen</apass>":            "<aname>n</aname>[redacted]</apass>",
		"Basic authentication failed":                          "Basic authentication failed",
	} {
		require.Equal(t, want, Excerpt(text, secret, ""))
	}
	require.Equal(t, "a [redacted] b", Excerpt("a pw b", "pw"))
}

func TestAnExcerptIsOneShortLine(t *testing.T) {
	require.Equal(t, "a b [31m c", Excerpt(" a\r\n b\x1b[31m\x00c\xff"))
	require.Equal(t, strings.Repeat("é", Limit/2)+"...", Excerpt(strings.Repeat("é", 1<<20)))
}
