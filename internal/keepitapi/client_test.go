package keepitapi

import (
	"net/http"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestANameIsEscapedAsKeepitsClientsDo(t *testing.T) {
	require.Equal(t, "aZ09-._~%25%2B%2C%3F%23%40%21%28%29%3D%20%2F%C3%A6", EscapeName("aZ09-._~%+,?#@!()= /æ"))
}

func TestNothingThatCouldShortenAPathReachesAURL(t *testing.T) {
	for _, name := range []string{"", ".", "..", " ", "../..", "a/../..", `..\..`, "..;x", "/", "a\x00", "\xff", strings.Repeat("n", maxKeepitName+1)} {
		client := canned{status: http.StatusOK}.client()
		require.Error(t, client.DeleteToken(t.Context(), "account", name), "name %q", name)
		require.Error(t, client.DeleteToken(t.Context(), name, "name"), "account %q", name)
	}
}

// FuzzTokenName checks that a name either addresses exactly its token or is refused.
func FuzzTokenName(f *testing.F) {
	for _, seed := range []string{"plain", "%+,?#@!()-.=", "..", "%2e%2e", "a/b", "a/../../..", " a ", "a;b", "æ", "?secondary=1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, name string) {
		sim := keepitsim.New(keepitsim.Options{})
		if _, taken := sim.Token(name); taken {
			return
		}
		others := sim.Tokens()
		if name != "" {
			sim.AddToken(keepitsim.Token{Name: name})
		}
		client := Client{transport: NewTransport(Settings{BaseURL: testHost, HTTP: sim.Transport(), Timeout: defaultTimeout}), identity: Credentials{sim.Root().Name, sim.Root().Password}}
		if err := client.DeleteToken(t.Context(), sim.AccountID(), name); err != nil {
			require.Zero(t, sim.TotalCalls(), "the name was sent, and failed: %s", err)
			return
		}
		require.Equal(t, others, sim.Tokens())

		// Nor may a server that decodes and then cleans the path end up elsewhere.
		decoded, err := url.PathUnescape("/users/account/tokens/" + EscapeName(name))
		require.NoError(t, err)
		require.Equal(t, "/users/account/tokens/"+name, path.Clean(decoded))
	})
}
