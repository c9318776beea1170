package acceptance

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// releases has the commit of each release from which an upgrade must work.
var releases = map[string]string{"v0.1.0": "2a539ec", "v0.2.0": "e94fcd5", "v0.3.0": "1a2c128"}

// released builds a release by its own Makefile.
func released(t *testing.T, version string) string {
	t.Helper()
	return builtOnce(t, version, func(dir string) (string, error) {
		build := exec.Command("bash", "-euo", "pipefail", "-c", `git archive "$1" | tar -x -C "$2" && make -C "$2" build`, "-", releases[version], dir)
		build.Dir = projectRoot
		_, err := outputOf(build)
		return filepath.Join(dir, "bin", gobuild.Plugin), err
	})
}

// needsRelease skips a test in a clone that lacks a release's commit.
func needsRelease(t *testing.T, version string) {
	t.Helper()
	commit := releases[version]
	if exec.Command("git", "-C", projectRoot, "cat-file", "-e", commit+"^{commit}").Run() != nil {
		banner("THE UPGRADE FROM " + version + " IS NOT TESTED: this clone lacks commit " + commit + ".")
		t.Skip("SKIPPED: it needs commit " + commit + "; run git fetch --unshallow")
	}
}

func TestAnUpgradeFromEachReleaseKeepsLeasesStaticRolesAndTheRoot(t *testing.T) {
	slow(t)
	needs(t, "git", "make")
	t.Parallel()
	for version := range releases {
		t.Run(version, func(t *testing.T) {
			needsRelease(t, version)
			withServer(t, func(s *stage) { s.upgradeFrom(version) })
		})
	}
}

func (s *stage) upgradeFrom(version string) {
	s.must(s.install(released(s.t, version)))
	require.Equal(s.t, version, s.field("keepit/status", "version"))
	s.configure("keepit")
	s.addSIEM("1h")
	before := s.read(readerCreds)
	s.vault("write", "-f", "keepit/config/rotate-root")
	after, static, root := s.read(readerCreds), s.read("keepit/static-creds/siem"), s.field("keepit/config", "username")
	require.NotEqual(s.t, s.sim.Root().Name, root)

	s.must(s.install(plugin))
	require.Equal(s.t, keepit.Version, s.field("keepit/status", "version"))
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
}

func TestAnUpgradeOfTheTerraformModuleReplacesNothing(t *testing.T) {
	needs(t, "git", "tar")
	needsRelease(t, "v0.3.0")
	withWorkspace(t, func(w *workspace) {
		w.must(w.run("git -C '" + inProject(w.t, ".") + "' archive " + releases["v0.3.0"] + ":examples/terraform | tar -x"))
		w.converge()
		l := w.read(readerCreds)

		w.must(w.run("cp -R '" + inProject(w.t, "examples/terraform/keepit") + "' ."))
		require.Empty(w.t, w.planned())
		w.vault("lease", "renew", l.ID)
	})
}
