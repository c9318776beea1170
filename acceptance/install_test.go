package acceptance

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const installPage = "docs/operators/install.md"

// script writes a shell script. Another process writes it, as a process that a
// parallel test forks would hold the file open, and running it would fail.
func script(t *testing.T, body string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "script")
	runIn(t, ".", "sh", "-c", `printf '#!/bin/sh\n%s\n' "$2" >"$1" && chmod 700 "$1"`, "-", path, body)
	return path
}

// brokenPlugin has a version, and ends at once when a server starts it.
func brokenPlugin(t *testing.T) string {
	t.Helper()
	return script(t, `test "$1" = --version && echo `+gobuild.Plugin+` v66.0.0`)
}

var built sync.Map

// builtOnce returns what build makes in a new folder beside the plugin under test. Tests share it, and must not change it.
func builtOnce(t *testing.T, name string, build func(dir string) (string, error)) string {
	t.Helper()
	entry, _ := built.LoadOrStore(name, sync.OnceValues(func() (string, error) {
		dir, err := os.MkdirTemp(filepath.Dir(plugin), name)
		if err != nil {
			return "", err
		}
		return build(dir)
	}))
	result, ok := entry.(func() (string, error))
	require.True(t, ok)
	path, err := result()
	require.NoError(t, err)
	return path
}

func pluginOfVersion(t *testing.T, version string) string {
	t.Helper()
	return builtOnce(t, version, gobuild.Target{Version: version}.Into)
}

func (s *stage) reload() (string, error) {
	return s.try("write", "sys/plugins/reload/backend", "scope=global", "mounts=keepit/")
}

// requireMountRuns requires the mount to be set to a version, to run it, and to end a lease.
func (s *stage) requireMountRuns(version string, l lease) {
	s.t.Helper()
	require.Equal(s.t, version, s.field("sys/mounts/keepit", "plugin_version"))
	require.Equal(s.t, version, s.field("keepit/status", "version"))
	s.vault("lease", "renew", l.ID)
	s.requireSignIn(l.credentials(), readerACL)
	s.vault("lease", "revoke", "-sync", l.ID)
	s.requireSignIn(l.credentials(), "")
}

func TestTheInstallerMountsWithSealWrappingWhateverFormatItsUserPrefers(t *testing.T) {
	withServer(t, func(s *stage) {
		s.must(s.installWith([]string{"VAULT_FORMAT=json"}, plugin))
		require.Equal(s.t, "true", s.field("sys/mounts/keepit", "seal_wrap"))
	})
}

func TestTheInstallerPutsTheMountBackWhenTheNewVersionDoesNotStart(t *testing.T) {
	slow(t)
	withServer(t, func(s *stage) {
		broken := brokenPlugin(s.t)
		_, err := s.install(broken)
		require.ErrorContains(s.t, err, "keepit/ was not mounted")

		s.must(s.install(plugin))
		s.configure("keepit")
		l := s.read(readerCreds)
		_, err = s.install(broken)
		require.ErrorContains(s.t, err, "v66.0.0 did not start, so keepit/ is back on "+keepit.Version)
		s.requireMountRuns(keepit.Version, l)
	})
}

func TestTheInstallerMendsAMountThatWasLeftOnABrokenVersion(t *testing.T) {
	slow(t)
	withServer(t, func(s *stage) {
		s.must(s.install(plugin))
		s.configure("keepit")
		l := s.read(readerCreds)
		_, err := s.install(brokenPlugin(s.t))
		require.Error(s.t, err)
		s.vault("secrets", "tune", "-plugin-version=v66.0.0", "keepit")
		_, err = s.reload()
		require.ErrorContains(s.t, err, "cannot reload plugin")

		s.must(s.install(plugin))
		s.requireMountRuns(keepit.Version, l)
	})
}

func TestTheInstallerRefusesAnUnclearSetting(t *testing.T) {
	withServer(t, func(s *stage) {
		for _, name := range []string{"MLOCK", "RELOAD_STANDBYS"} {
			_, err := s.installWith([]string{name + "=perhaps"}, plugin)
			require.ErrorContains(s.t, err, name+" must be true or false, not perhaps")
		}
		require.NoFileExists(s.t, filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+keepit.Version))
	})
}

// withMlock runs a test on a Vault that may lock its memory by a capability on
// its file, as a packaged one does. Its plugins inherit none.
func withMlock(t *testing.T, test func(*stage)) {
	t.Helper()
	needs(t, "setcap", "setpriv")
	if os.Geteuid() != 0 {
		t.Skip("SKIPPED: it needs root, to run setcap")
	}
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		if program.Product == "OpenBao" {
			t.Skip("SKIPPED: OpenBao never uses mlock")
		}
		const unprivileged = "setpriv --securebits=+noroot --inh-caps=-all"
		capable := filepath.Join(t.TempDir(), "vault")
		runIn(t, ".", "cp", program.Path, capable)
		if _, err := outputOf(exec.Command("sh", "-c", `setcap cap_ipc_lock=+ep "$0" && `+unprivileged+` "$0" version`, capable)); err != nil {
			t.Skipf("SKIPPED: this machine cannot give a file the capability to lock memory: %v", err)
		}
		confined := program
		confined.Path = script(t, fmt.Sprintf(`ulimit -l 64 && VAULT_DISABLE_MLOCK=false exec %s '%s' "$@"`, unprivileged, capable))
		server, err := vaultserver.StartDev(t.Context(), confined, t.TempDir())
		require.NoError(t, err)
		t.Cleanup(server.Stop)
		server.Program = program
		test(newStage(t, server, 1))
	})
}

func TestARefusedMlockNamesTheCommandThatCuresIt(t *testing.T) {
	slow(t)
	withMlock(t, func(s *stage) {
		cure := "setcap cap_ipc_lock=+ep " + filepath.Join(s.server.PluginDir, gobuild.Plugin+"-"+keepit.Version)
		_, err := s.install(plugin)
		require.ErrorContains(s.t, err, cure)
		log, err := os.ReadFile(s.server.LogPath())
		require.NoError(s.t, err)
		require.Regexp(s.t, `\[ERROR\] secrets\.\S+: the plugin cannot start: .*mlock.*`+regexp.QuoteMeta(cure), string(log))

		s.bash(s.dir, cure)
		s.must(s.install(plugin))
		s.configure("keepit")
		s.requireMountRuns(keepit.Version, s.read(readerCreds))
	})
}

func TestEachVersionNeedsItsOwnLeaveToLockMemory(t *testing.T) {
	slow(t)
	withMlock(t, func(s *stage) {
		s.must(s.installWith([]string{"MLOCK=true"}, plugin))
		s.configure("keepit")
		first, second, newer := s.read(readerCreds), s.read(readerCreds), pluginOfVersion(s.t, "v99.0.0")

		_, err := s.install(newer)
		require.ErrorContains(s.t, err, "setcap cap_ipc_lock=+ep")
		s.requireMountRuns(keepit.Version, first)
		s.must(s.installWith([]string{"MLOCK=true"}, newer))
		s.requireMountRuns("v99.0.0", second)
	})
}

// versionsRunningOn returns the versions of the plugin's processes that a node has started.
func versionsRunningOn(t *testing.T, node *vaultserver.Server) (versions []string) {
	t.Helper()
	for line := range strings.Lines(runIn(t, ".", "ps", "-A", "-ww", "-o", "ppid=", "-o", "args=")) {
		parent, command, _ := strings.Cut(strings.TrimSpace(line), " ")
		if _, version, found := strings.Cut(command, "/"+gobuild.Plugin+"-"); found && parent == strconv.Itoa(node.PID()) {
			versions = append(versions, version)
		}
	}
	slices.Sort(versions)
	return slices.Compact(versions)
}

// requireEveryNodeRuns requires each node that runs the plugin to run just this
// version, and to serve the mount. Vault's standbys run no plugin.
func (c *cluster) requireEveryNodeRuns(version string) {
	c.t.Helper()
	for _, node := range c.Nodes {
		via, want := *c.stage, version
		if via.server = node; node != c.server && node.Program.Product == "Vault" {
			want = ""
		}
		c.eventually(patience, fmt.Sprintf("%s runs %q and serves", node.Address, want), func() bool {
			acl, _ := via.try("read", "-field=acl", readerRole)
			return acl == readerACL && strings.Join(versionsRunningOn(c.t, node), " ") == want
		})
	}
}

func TestTheInstallerBringsEveryNodeOfAClusterAlong(t *testing.T) {
	slow(t)
	needs(t, "ps")
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		c := newCluster(t, program)
		standby := *c.stage
		if standby.server = c.Nodes[2]; standby.server == c.server {
			standby.server = c.Nodes[1]
		}
		c.must(standby.install(plugin))
		c.configure("keepit")
		c.held = []lease{c.read(readerCreds)}
		c.requireEveryNodeRuns(keepit.Version)

		if program.Product == "OpenBao" {
			c.must(c.installWith([]string{"RELOAD_STANDBYS=false"}, pluginOfVersion(t, "v97.0.0")))
			c.must(c.reload())
			require.Equal(t, "v97.0.0", standby.field("keepit/status", "version"))
			require.Equal(t, []string{keepit.Version}, versionsRunningOn(t, standby.server), "if a global reload now reaches standbys, the installer can use it")
		}
		c.must(c.install(pluginOfVersion(t, "v98.0.0")))
		c.requireEveryNodeRuns("v98.0.0")

		// The next upgrade meets one standby that has restarted since the last, and one that has not.
		standby.server.Stop()
		require.NoError(t, c.Revive(t.Context(), standby.server))
		c.requireEveryNodeRuns("v98.0.0")
		c.must(standby.install(pluginOfVersion(t, "v99.0.0")))
		c.requireEveryNodeRuns("v99.0.0")

		_, err := standby.install(brokenPlugin(t))
		require.ErrorContains(t, err, "is back on v99.0.0")
		c.requireEveryNodeRuns("v99.0.0")

		c.vault("operator", "step-down")
		former := c.server
		c.eventually(patience, "another node leads", func() bool {
			c.findLeader()
			return c.server != former
		})
		c.requireEveryNodeRuns("v99.0.0")
		c.requireNothingLostOrLeft(patience)
	})
}
