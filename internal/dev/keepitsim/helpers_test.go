package keepitsim

import (
	"encoding/xml"
	"net/http"
	"net/url"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

// with runs a test on a new simulator, in fake time. It must commit no violation.
func with(t *testing.T, switches Switches, test func(t *testing.T, s *Simulator)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := New(Options{Switches: switches})
		test(t, s)
		require.Empty(t, s.Violations())
	})
}

// get reads a document, which must come with status 200.
func get[T any](t *testing.T, s *Simulator, who Credentials, path, accept string) (document T) {
	t.Helper()
	status, text := ask(t, s, who, http.MethodGet, path, accept, "")
	require.Equal(t, http.StatusOK, status, text)
	require.NoError(t, xml.Unmarshal([]byte(text), &document))
	return document
}

func statusOf(t *testing.T, s *Simulator, who Credentials, method, path, body string) int {
	t.Helper()
	status, _ := ask(t, s, who, method, path, mediaV1, body)
	return status
}

type listedToken struct {
	Name    string `xml:"aname"`
	ACL     string `xml:"acl"`
	EACL    string `xml:"eacl"`
	Owner   string `xml:"primary_aname"`
	Created string `xml:"created"`
	LastUse string `xml:"lastuse"`
	Expires string `xml:"expires"`
}

type tokenList struct {
	Tokens []listedToken `xml:"token"`
}

// listed returns a token's entry in the main account's listing, or an empty one.
func listed(t *testing.T, s *Simulator, name string) listedToken {
	t.Helper()
	for _, token := range get[tokenList](t, s, s.Login(), "{tokens}?secondary=1", mediaV2).Tokens {
		if token.Name == name {
			return token
		}
	}
	return listedToken{}
}

func update(t *testing.T, s *Simulator, name, elements string) int {
	t.Helper()
	return statusOf(t, s, s.Root(), http.MethodPut, "{tokens}/"+url.QueryEscape(name), "<token_update>"+elements+"</token_update>")
}

func remove(t *testing.T, s *Simulator, name string) int {
	t.Helper()
	return statusOf(t, s, s.Root(), http.MethodDelete, "{tokens}/"+url.QueryEscape(name), "")
}
