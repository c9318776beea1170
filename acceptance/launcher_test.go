package acceptance

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// needsLauncher reports whether the server is a Vault before 1.16.
func (s *stage) needsLauncher() bool {
	return regexp.MustCompile(`^v1\.1[0-5]\.`).MatchString(s.server.Program.Version)
}

func TestAReleaseInstalledByHandRunsThroughTheLauncherUntilItsBinaryChanges(t *testing.T) {
	slow(t)
	needs(t, "make", "tar", "shasum")
	withServer(t, func(s *stage) {
		out, folder := unpackedRelease(s.t)
		s.bash(folder, "SHA256="+binarySum(s.t, out)+"\n"+commandsUnder(s.t, filepath.Join(folder, installPage), "The launcher, for Vault before 1.16"))
		s.configure("keepit")
		s.requireMountRuns(releaseVersion, s.read(readerCreds))

		installed := filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+releaseVersion)
		runIn(s.t, ".", "mv", script(s.t, "exit 1"), installed)
		_, err := s.reload()
		require.ErrorContains(s.t, err, installed+" does not have the registered SHA-256")
	})
}

func TestTheInstallerUsesTheLauncherOnlyWhereTheServerNeedsIt(t *testing.T) {
	withServer(t, func(s *stage) {
		// It stops at that setting, as a build with Go 1.27 does.
		s.must(s.install(script(s.t, `case $GODEBUG in *x509sha1*) exit 2 ;; esac; exec '`+plugin+`' "$@"`)))
		command := decoded[struct{ Data struct{ Command string } }](s.t, s.vault("read", "-format=json", "sys/plugins/catalog/secret/"+gobuild.Plugin, "version="+keepit.Version)).Data.Command
		require.Equal(s.t, s.needsLauncher(), strings.HasSuffix(command, "-launcher"), command)
	})
}

func TestAReleaseInstalledByHandRunsWithoutTheLauncher(t *testing.T) {
	slow(t)
	needs(t, "make", "tar")
	withServer(t, func(s *stage) {
		if s.needsLauncher() {
			s.t.Skip("SKIPPED: this server needs the launcher")
		}
		out, folder := unpackedRelease(s.t)
		runIn(s.t, folder, "cp", "bin/"+gobuild.Plugin, filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+releaseVersion))
		s.bash(folder, "SHA256="+binarySum(s.t, out)+"\n"+commandsUnder(s.t, filepath.Join(folder, installPage), "By hand"))
		s.configure("keepit")
		s.requireMountRuns(releaseVersion, s.read(readerCreds))
	})
}

func TestAnUpgradeToAReleaseLocksMemory(t *testing.T) {
	slow(t)
	needs(t, "make", "tar")
	withMlock(t, func(s *stage) {
		s.must(s.installWith([]string{"MLOCK=true"}, plugin))
		s.configure("keepit")
		first, second := s.read(readerCreds), s.read(readerCreds)
		_, folder := unpackedRelease(s.t)
		binary := filepath.Join(folder, "bin", gobuild.Plugin)

		_, err := s.install(binary)
		require.ErrorContains(s.t, err, "setcap cap_ipc_lock=+ep "+filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+releaseVersion)+"\n")
		s.requireMountRuns(keepit.Version, first)
		for range 2 {
			s.must(s.installWith([]string{"MLOCK=true"}, binary))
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
