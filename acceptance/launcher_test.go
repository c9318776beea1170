package acceptance

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

func TestAReleaseInstalledByHandRunsThroughTheLauncherUntilItsBinaryChanges(t *testing.T) {
	slow(t)
	needs(t, "make", "tar", "shasum")
	withServer(t, func(s *stage) {
		out, folder := unpackedRelease(s.t)
		s.bash(folder, "SHA256="+binarySum(s.t, out)+"\n"+commandsUnder(s.t, filepath.Join(folder, installPage), "The launcher, for Vault"))
		s.configure("keepit")
		s.requireMountRuns(releaseVersion, s.read(readerCreds))

		installed := filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+releaseVersion)
		runIn(s.t, ".", "mv", pluginOfVersion(s.t, releaseVersion), installed)
		_, err := s.try("plugin", "reload", "-mounts=keepit/")
		require.ErrorContains(s.t, err, installed+" does not have the registered SHA-256")
	})
}

func TestAnUpgradeToAReleaseLocksMemoryThroughTheLauncher(t *testing.T) {
	slow(t)
	needs(t, "make", "tar")
	withMlock(t, func(s *stage) {
		s.must(s.installWith([]string{"MLOCK=true"}, plugin))
		s.configure("keepit")
		first, second := s.read(readerCreds), s.read(readerCreds)
		_, folder := unpackedRelease(s.t)
		released := filepath.Join(folder, "bin", gobuild.Plugin)

		_, err := s.install(released)
		require.ErrorContains(s.t, err, "setcap cap_ipc_lock=+ep "+filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+releaseVersion)+"\n")
		s.requireMountRuns(keepit.Version, first)
		for range 2 {
			s.must(s.installWith([]string{"MLOCK=true"}, released))
		}
		s.requireMountRuns(releaseVersion, second)
	})
}

func TestTheLauncherDropsOneSettingAndNamesEachMistake(t *testing.T) {
	needs(t, "shasum")
	binary, source := script(t, `echo "$GODEBUG" "$@"`), inProject(t, "scripts/launcher.sh")
	sum := strings.Fields(runIn(t, ".", "shasum", "-a", "256", binary))[0]
	launcher, orphan := binary+"-launcher", binary+"-gone-launcher"
	runIn(t, ".", "cp", source, launcher)
	runIn(t, ".", "cp", source, orphan)

	require.Equal(t, "fips140=on, --more\n", runIn(t, ".", "env", "GODEBUG=fips140=on,x509sha1=1", launcher, sum, "--more"))
	for cause, args := range map[string][]string{
		"with -launcher at the end":    {source, sum},
		"SHA-256 as its argument":      {launcher},
		"there is no program at":       {orphan, sum},
		"does not have the registered": {launcher, strings.Repeat("0", 64)},
	} {
		output, err := outputOf(exec.Command(args[0], args[1:]...))
		require.ErrorContains(t, err, "[ERROR] the plugin cannot start")
		require.Contains(t, output, cause)
	}
}
