package acceptance

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/api"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const taintWarning = "the mount is tainted"

// lifecycleSteps returns the commands under a heading of docs/operators/lifecycle.md.
func (s *stage) lifecycleSteps(heading string) string {
	s.t.Helper()
	return commandsUnder(s.t, inProject(s.t, "docs/operators/lifecycle.md"), heading)
}

// failToEnd runs a move or a disable of keepit/ that cannot revoke its leases.
func (s *stage) failToEnd(args ...string) {
	s.t.Helper()
	// The exit status says nothing: that of a move which has failed is 0.
	output, _ := s.command(s.dir, s.server.Program.Path, args...).CombinedOutput()
	require.Regexp(s.t, "Failure! Error encountered moving|Error disabling", string(output))
	s.answersWith(http.StatusNotFound, "tainted", http.MethodGet, "keepit/status", nil)
	s.eventually(patience, "the plugin logs the taint", func() bool { return len(s.logLines(taintWarning)) > 0 })
}

func TestAMoveRevokesEveryLeaseAndKeepsTheRest(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.addSIEM("24h")
		s.vault("write", "-f", "keepit/config/rotate-root")
		l, static := s.read(readerCreds), s.read("keepit/static-creds/siem")

		s.bash(s.dir, s.lifecycleSteps("Moving a mount"))
		s.requireSignIn(l.credentials(), "")
		s.requireSignIn(s.read("backup/creds/backup-reader").credentials(), readerACL)
		require.Equal(s.t, static.credentials(), s.read("backup/static-creds/siem").credentials())
	})
}

func TestATaintedMountRotatesNothingUntilItsMoveIsFinished(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.vault("write", "keepit/config", "rotation_period=1m", "request_timeout=2s")
		s.addSIEM("1m")
		l, static := s.read(readerCreds), s.read("keepit/static-creds/siem")
		s.sim.SetDown(true)
		s.failToEnd("secrets", "move", "keepit", "backup")
		s.sim.SetDown(false)

		// The tick that rotates this younger root has found the tainted mount due too.
		witness := newStage(s.t, s.server, 2)
		witness.mount("witness")
		witness.vault("write", "witness/config", "rotation_period=1m")
		s.eventually(3*patience, "the other mount rotates", func() bool { return !witness.sim.Accepts(witness.sim.Root()) })
		time.Sleep(2 * time.Second)
		s.requireSignIn(static.credentials(), "Audit")
		require.True(s.t, s.sim.Accepts(s.sim.Root()))
		require.Len(s.t, s.logLines(taintWarning), 1)

		s.vault("secrets", "move", "keepit", "backup")
		s.requireSignIn(l.credentials(), "")
		s.requireSignIn(s.read("backup/static-creds/siem").credentials(), "Audit")
		s.requireSignIn(static.credentials(), "")
	})
}

func TestADisableThatFailedCanBeRepeatedOrTakenBack(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.vault("write", "keepit/config", "request_timeout=1s")
		for _, wayOut := range []string{"vault secrets move keepit spare; vault secrets move spare keepit", "vault secrets disable keepit"} {
			l := s.read(readerCreds)
			s.sim.SetDown(true)
			s.failToEnd("secrets", "disable", "keepit")
			s.sim.SetDown(false)
			s.bash(s.dir, wayOut)
			s.requireSignIn(l.credentials(), "")
		}
		require.NotContains(s.t, s.vault("secrets", "list"), "keepit/")
	})
}

func TestTheWayOutOfATaintWithADeadRootLeavesNoToken(t *testing.T) {
	slow(t)
	for name, prepare := range map[string]func(*stage){
		"a move under a deleted root": func(s *stage) {
			s.sim.RemoveToken(s.sim.Root().Name)
			s.failToEnd("secrets", "move", "keepit", "backup")
		},
		"a disable under a deleted config": func(s *stage) {
			s.vault("delete", "keepit/config", "force=true")
			s.failToEnd("secrets", "disable", "keepit")
		},
	} {
		t.Run(name, func(t *testing.T) {
			withMount(t, func(s *stage) {
				for range 3 {
					s.read(readerCreds)
				}
				prepare(s)
				const heading = "A tainted mount with a dead root"
				logged := strings.NewReplacer("<mount>", "keepit", "<new path>", "backup").Replace(s.logLines(taintWarning)[0])
				for _, command := range strings.Split(s.lifecycleSteps(heading), "\n")[:2] {
					require.Contains(s.t, logged, command+",", "the log and the docs give the same way out")
				}
				root := s.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin"})
				s.configFor(root.Credentials())
				s.refused(http.StatusNotFound, "tainted", "write", "keepit/config", "@config.json")
				require.Len(s.t, s.madeByVault(), 3)

				s.bash(s.dir, s.lifecycleSteps(heading))
				s.eventually(3*patience, "the tokens of the dropped leases are deleted", func() bool { return len(s.madeByVault()) == 0 })
				s.eventually(patience, "status owes nothing", func() bool { return s.field("backup/status", "cleanups_owed") == "0" })
				s.requireSignIn(s.read("backup/creds/backup-reader").credentials(), readerACL)
			})
		})
	}
}

func TestATeardownAndADisableLeaveNothingOfVaultsMaking(t *testing.T) {
	withMount(t, func(s *stage) {
		s.addSIEM("24h")
		s.vault("write", "-f", "keepit/config/rotate-root")
		s.vault("write", "keepit/config", "request_timeout=2s")
		static := s.read("keepit/static-creds/siem")
		for range 3 {
			s.read(readerCreds)
		}
		require.Len(s.t, s.madeByVault(), 4)
		s.refused(http.StatusBadRequest, "teardown=true", "delete", "keepit/config")

		s.sim.SetDown(true)
		s.answersWith(http.StatusBadGateway, "same command again", http.MethodDelete, "keepit/config?teardown=true", nil)
		s.sim.SetDown(false)
		s.refused(http.StatusBadRequest, "being torn down", "read", readerCreds)

		require.Regexp(s.t, `(?s)root_deleted +true.*static_tokens +map\[siem:siem@example.com\]`, s.bash(s.dir, s.lifecycleSteps("Teardown")))
		require.Empty(s.t, s.madeByVault())
		s.requireSignIn(static.credentials(), "Audit")
	})
}

func TestAfterATeardownADisableNeedsNoKeepit(t *testing.T) {
	withMount(t, func(s *stage) {
		l := s.read(readerCreds)
		require.Regexp(s.t, `root_deleted +false`, s.vault("delete", "keepit/config", "teardown=true"))
		s.requireSignIn(l.credentials(), "")
		s.requireSignIn(s.sim.Root(), "MasterAdmin")

		calls := s.sim.TotalCalls()
		s.must(s.reload())
		s.vault("secrets", "disable", "keepit")
		require.Equal(s.t, calls, s.sim.TotalCalls())
	})
}

func TestAnOutageDoesNotKeepARoleFull(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.vault("write", readerRole, "max_tokens=5")
		s.read(readerCreds)
		creates := s.sim.Calls(keepitsim.OpCreate)
		s.sim.Inject(func(keepitsim.Call) keepitsim.Fault {
			return keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusServiceUnavailable}
		})
		s.refused(http.StatusBadGateway, "HTTP 503", "read", readerCreds)
		require.Equal(s.t, creates+1, s.sim.Calls(keepitsim.OpCreate), "the CLI asks once")
		client := s.server.Client()
		client.SetMaxRetries(api.DefaultConfig().MaxRetries)
		_, err := client.Logical().Read(readerCreds)
		require.ErrorContains(s.t, err, "Code: 502")
		require.Equal(s.t, creates+4, s.sim.Calls(keepitsim.OpCreate), "the Go client repeats a 502 twice")
		s.refused(http.StatusTooManyRequests, "1 live and 4 uncertain", "read", readerCreds)

		s.sim.Inject(nil)
		back := time.Now()
		s.eventually(15*time.Second, "the four places are free", func() bool {
			time.Sleep(400 * time.Millisecond)
			s.overHTTP(http.MethodGet, readerCreds, "")
			return len(s.madeByVault()) == 5
		})
		s.t.Logf("all places were free %s after Keepit was back", time.Since(back).Round(100*time.Millisecond))
		s.refused(http.StatusTooManyRequests, "5 live and 0 uncertain", "read", readerCreds)
	})
}
