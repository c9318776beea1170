package acceptance

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// The release from which an upgrade must work.
const previousCommit, previousVersion = "2a539ec", "v0.1.0"

// buildPrevious builds it once, by its own Makefile, beside the plugin under test.
var buildPrevious = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(filepath.Dir(plugin), previousVersion)
	if err := os.Mkdir(dir, 0o700); err != nil {
		return "", err
	}
	build := exec.Command("bash", "-euo", "pipefail", "-c", `git archive "$1" | tar -x -C "$2" && make -C "$2" build`, "-", previousCommit, dir)
	build.Dir = projectRoot
	_, err := outputOf(build)
	return filepath.Join(dir, "bin", gobuild.Plugin), err
})

func TestAnUpgradeFromThePreviousReleaseKeepsLeasesStaticRolesAndTheRoot(t *testing.T) {
	slow(t)
	needs(t, "git", "make")
	if exec.Command("git", "-C", projectRoot, "cat-file", "-e", previousCommit+"^{commit}").Run() != nil {
		banner("THE UPGRADE FROM " + previousVersion + " IS NOT TESTED: this clone lacks commit " + previousCommit + ".")
		t.Skip("SKIPPED: it needs commit " + previousCommit + "; run git fetch --unshallow")
	}
	withServer(t, func(s *stage) {
		s.must(s.install(s.must(buildPrevious())))
		require.Equal(s.t, previousVersion, s.field("keepit/status", "version"))
		s.configure("keepit")
		s.addSIEM("1h")
		before := s.read(readerCreds)
		s.vault("write", "-f", "keepit/config/rotate-root")
		after, static, root := s.read(readerCreds), s.read("keepit/static-creds/siem"), s.field("keepit/config", "username")
		require.NotEqual(s.t, s.sim.Root().Name, root)

		s.must(s.install(plugin))
		require.NotEqual(s.t, previousVersion, s.field("keepit/status", "version"))
		require.Equal(s.t, root, s.field("keepit/config", "username"))
		require.Equal(s.t, static.credentials(), s.read("keepit/static-creds/siem").credentials())
		for _, l := range []lease{before, after, s.read(readerCreds)} {
			s.vault("lease", "renew", l.ID)
			s.requireSignIn(l.credentials(), readerACL)
			s.vault("lease", "revoke", "-sync", l.ID)
			s.requireSignIn(l.credentials(), "")
		}
		s.vault("write", "-f", "keepit/rotate-role/siem")
		s.requireSignIn(static.credentials(), "")
		s.vault("write", "-f", "keepit/config/rotate-root")
		require.Empty(s.t, s.madeByVault(s.field("keepit/config", "username")))
	})
}
