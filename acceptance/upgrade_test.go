package acceptance

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func (s *stage) install(binary string, mount ...string) (string, error) {
	return s.installWith(nil, binary, mount...)
}

func (s *stage) installWith(env []string, binary string, mount ...string) (string, error) {
	command := s.command(s.dir, inProject(s.t, "scripts/install.sh"), append([]string{s.server.PluginDir}, mount...)...)
	command.Env = append(append(command.Env, env...), "PLUGIN_BIN="+binary)
	return outputOf(command)
}

// rawPrefix returns where sys/raw has the mount's storage.
func (s *stage) rawPrefix() string {
	return "sys/raw/logical/" + s.field("sys/mounts/keepit", "uuid") + "/"
}

func TestTheInstallerCanBeRunTwiceAndUpgradesUnderLiveLeases(t *testing.T) {
	withServer(t, func(s *stage) {
		s.must(s.install(plugin))
		s.configure("keepit")
		s.addSIEM("1h")
		l, static := s.read(readerCreds), s.read("keepit/static-creds/siem")
		s.must(s.install(plugin, "keepit/"))
		_, err := s.install(plugin, "secret")
		require.ErrorContains(s.t, err, "already a mount of kv")

		require.Contains(s.t, s.must(s.install(pluginOfVersion(s.t, "v99.0.0"))), "runs vault-plugin-secrets-keepit v99.0.0")
		require.Equal(s.t, "v99.0.0", s.field("sys/mounts/keepit", "running_plugin_version"))

		require.Equal(s.t, static.credentials(), s.read("keepit/static-creds/siem").credentials())
		s.vault("lease", "renew", l.ID)
		s.requireSignIn(l.credentials(), readerACL)
		s.vault("lease", "revoke", "-sync", l.ID)
		s.requireSignIn(l.credentials(), "")
	})
}

func TestTheFixturesOfFormat1OpenInARealServer(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		fixtures, err := os.ReadFile(inProject(s.t, "testdata/format1/storage.json"))
		require.NoError(s.t, err)
		certificate, err := json.Marshal(s.keepit.CACert)
		require.NoError(s.t, err)
		// Their times move a century on, so that nothing in them is over or due.
		here := strings.NewReplacer("https://keepit.test", s.keepit.URL, "fixture-account", s.sim.AccountID(), `"fixture-certificate"`, string(certificate),
			`"1999-`, `"2099-`, `"2000-`, `"2100-`).Replace(string(fixtures))
		s.sim.AddToken(keepitsim.Token{Name: "fixture-root", Password: "fixture-pending-password", ACL: "MasterAdmin"})
		s.sim.AddToken(keepitsim.Token{Name: "fixture-siem", Password: "fixture-siem-password"})
		live := s.sim.AddToken(keepitsim.Token{Name: "fixture-live"})
		prefix := s.rawPrefix()
		for key, value := range decoded[map[string]json.RawMessage](s.t, here) {
			s.vault("write", prefix+key, "value="+string(value))
		}
		s.must(s.reload())

		require.Equal(s.t, "PT8H", s.field("keepit/roles/reader", "lifetime"))
		require.Equal(s.t, "fixture-siem-password", s.field("keepit/static-creds/siem", "password"))
		s.requireSignIn(s.read("keepit/creds/once").credentials(), "Audit")
		s.vault("delete", "keepit/tokens/fixture-live")
		s.requireSignIn(live.Credentials(), "")
	})
}

func TestAnEntryOfANewerFormatIsNotOverwritten(t *testing.T) {
	withMount(t, func(s *stage) {
		const newer = `{"format":2}`
		raw := s.rawPrefix() + "roles/future"
		s.vault("write", raw, "value="+newer)
		for _, args := range [][]string{{"read", "keepit/creds/future"}, {"write", "keepit/roles/future", "acl=Audit"}, {"delete", "keepit/roles/future"}} {
			s.refused(http.StatusInternalServerError, "run the newer plugin", args...)
		}
		require.Equal(s.t, newer, s.field(raw, "value"))
	})
}
