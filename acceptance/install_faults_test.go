package acceptance

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const pinPath = "sys/plugins/pins/secret/" + gobuild.Plugin

// withPin runs a test on a mount that has a lease, under a pin on its version.
func withPin(t *testing.T, test func(*stage, lease)) {
	t.Helper()
	withServer(t, func(s *stage) {
		if _, err := s.try("read", "sys/plugins/pins"); err != nil {
			s.t.Skip("SKIPPED: this server has no pins")
		}
		s.must(s.install(plugin))
		s.configure("keepit")
		s.vault("write", pinPath, "version="+keepit.Version)
		test(s, s.read(readerCreds))
	})
}

// follow runs the commands that an error of the installer's gives.
func (s *stage) follow(advice error) {
	s.t.Helper()
	commands := regexp.MustCompile(`(?m)^  vault .*`).FindAllString(advice.Error(), -1)
	require.NotEmpty(s.t, commands, "%v", advice)
	for _, command := range commands {
		s.bash(s.dir, command)
	}
}

// installerDenied returns the stage of someone who has the installer's policy, less one path.
func (s *stage) installerDenied(path string) *stage {
	policy := blockUnder(s.t, inProject(s.t, installPage), "From a release archive", "hcl")
	return s.under("installer", s.file("installer.hcl", policy+fmt.Sprintf(`path %q { capabilities = ["deny"] }`, path)))
}

func TestUnderAPinTheInstallerUpgradesOnceThePinHasMoved(t *testing.T) {
	withPin(t, func(s *stage, l lease) {
		installer, newer := s.installerDenied("nothing"), pluginOfVersion(s.t, "v99.0.0")
		s.must(installer.install(plugin))
		s.must(installer.install(plugin, "second"))

		_, err := installer.install(newer, "third")
		require.ErrorContains(s.t, err, "no mount was changed")
		require.NotContains(s.t, s.vault("secrets", "list"), "third/")
		_, err = installer.install(newer)
		require.ErrorContains(s.t, err, "vault write "+pinPath+" version=v99.0.0")
		require.Equal(s.t, []string{keepit.Version, keepit.Version}, []string{s.field(pinPath, "version"), s.field("keepit/status", "version")})

		s.follow(err)
		for range 2 {
			require.Contains(s.t, s.must(installer.install(newer)), "keepit/ runs "+gobuild.Plugin+" v99.0.0")
		}
		require.Equal(s.t, keepit.Version, s.field("second/status", "version"))

		// Without the pin a mount goes by its own version, which the server would not change under it.
		s.vault("delete", pinPath)
		s.must(installer.install(newer))
		s.requireMountRuns("v99.0.0", l)
	})
}

func TestWhenAPinnedVersionDoesNotStartTheInstallerGivesTheWayBack(t *testing.T) {
	withPin(t, func(s *stage, l lease) {
		_, err := s.installerDenied(pinPath).install(plugin)
		require.ErrorContains(s.t, err, "let this token read "+pinPath)

		broken := brokenPlugin(s.t)
		_, err = s.install(broken)
		s.follow(err)
		_, err = s.install(broken)
		require.ErrorContains(s.t, err, "v66.0.0 did not start, and the pin holds keepit/ on it")
		require.Equal(s.t, "v66.0.0", s.field(pinPath, "version"))
		s.follow(err)
		s.requireMountRuns(keepit.Version, l)
	})
}

func TestTheInstallerNamesTheStepThatItsTokenMayNotTake(t *testing.T) {
	slow(t)
	withServer(t, func(s *stage) {
		s.must(s.installerDenied(pinPath).install(plugin))
		s.configure("keepit")
		newer := pluginOfVersion(s.t, "v99.0.0")
		for path, cause := range map[string]string{
			"keepit/status": "this token may not read keepit/status",
			"sys/plugins/catalog/secret/" + gobuild.Plugin: "v99.0.0 was not registered",
			"sys/mounts/keepit/tune":                       "keepit/ could not be tuned to v99.0.0",
			"sys/plugins/reload/backend":                   "keepit/ could not be reloaded, so v99.0.0 was not tried",
		} {
			l := s.read(readerCreds)
			_, err := s.installerDenied(path).install(newer)
			require.ErrorContains(s.t, err, cause)
			require.NotContains(s.t, err.Error(), "did not start")
			s.requireMountRuns(keepit.Version, l)
		}
		s.must(s.installerDenied(pinPath).install(newer))
	})
}

func TestAMountWhoseBinaryWasMissingAtUnsealSaysHowToMendIt(t *testing.T) {
	slow(t)
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		const remedy = "seal and unseal"
		s, raft := newRaftStage(t, program)
		s.must(s.install(plugin))
		s.configure("keepit")
		l := s.read(readerCreds)
		s.server.Stop()
		require.NoError(t, os.Remove(filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+keepit.Version)))
		require.NoError(t, raft.Revive(t.Context(), s.server))
		_, err := raft.Leader(t.Context())
		require.NoError(t, err)

		for range 2 { // The first run puts the binary back, and the second finds it running.
			_, err := s.install(plugin)
			require.ErrorContains(t, err, "cannot write to its storage")
			require.ErrorContains(t, err, remedy)
		}
		require.Equal(t, "failing", s.field("keepit/status", "verdict"))
		s.answersWith(http.StatusOK, `"storage"`, "LIST", "keepit/status", nil)
		_, err = s.try("read", readerCreds)
		require.ErrorContains(t, err, remedy)
		require.Equal(t, []string{l.Data.Username}, s.madeByVault())

		s.vault("operator", "seal")
		require.NoError(t, raft.Unseal(t.Context(), s.server))
		_, err = raft.Leader(t.Context())
		require.NoError(t, err)
		s.must(s.install(plugin))
		require.NotEqual(t, "failing", s.field("keepit/status", "verdict"))
		s.requireMountRuns(keepit.Version, l)
		s.requireSignIn(s.read(readerCreds).credentials(), readerACL)
	})
}
