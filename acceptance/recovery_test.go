package acceptance

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const (
	recoveryPage = "docs/operators/recovery.md"
	siteIs       = "KEEPIT_VAULT_SITE="
	isACopy      = "this is a copy of the mount"
	siemCreds    = "keepit/static-creds/siem"
)

// production is a Raft cluster whose mount has a site and a static role.
type production struct {
	*stage
	raft *vaultserver.Cluster
}

func withProduction(t *testing.T, test func(*production)) {
	t.Helper()
	slow(t)
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		s, raft := newRaftStage(t, program, siteIs+"production")
		s.mount("keepit")
		s.addSIEM("24h")
		s.followRecovery("Protect production")
		test(&production{s, raft})
	})
}

func (s *stage) followRecovery(heading string) string {
	s.t.Helper()
	return s.bash(s.dir, commandsUnder(s.t, inProject(s.t, recoveryPage), heading))
}

func (p *production) saveSnapshot() {
	p.vault("operator", "raft", "snapshot", "save", "production.snap")
}

// restoredIn returns the stage of a second cluster that has the snapshot, and reaches the same Keepit.
func (p *production) restoredIn(env ...string) *stage {
	program := p.server.Program
	program.Env = env
	raft, err := vaultserver.StartCluster(p.t.Context(), program, p.t.TempDir(), 1)
	require.NoError(p.t, err)
	p.t.Cleanup(raft.Stop)
	second := *p.stage
	second.server = raft.Nodes[0]
	runIn(p.t, ".", "cp", plugin, second.server.PluginDir)

	second.followRecovery("A drill")
	p.eventually(patience, "the second cluster seals itself, as the snapshot has other keys", func() bool {
		status, err := second.server.Client().Sys().SealStatus()
		return err == nil && status.Sealed
	})
	raft.TakeKeysOf(p.raft)
	// The server is still winding down when it first says that it is sealed.
	second.server.Stop()
	require.NoError(p.t, raft.Revive(p.t.Context(), second.server))
	_, err = raft.Leader(p.t.Context())
	require.NoError(p.t, err)
	return &second
}

func TestADrillOnARestoredCopyLeavesProductionAlone(t *testing.T) {
	withProduction(t, func(p *production) {
		p.refused(http.StatusBadRequest, "KEEPIT_VAULT_SITE", "write", "keepit/config", "site=drill")
		renewed, stale := p.read(readerCreds, "ttl=20s"), p.read(siemCreds)
		p.saveSnapshot()
		p.vault("lease", "renew", "-increment=1h", renewed.ID)
		p.vault("write", "-f", "keepit/rotate-role/siem")
		newer, static := p.read(readerCreds), p.read(siemCreds)

		calls := p.sim.TotalCalls()
		drill := p.restoredIn(siteIs + "drill")
		require.Regexp(p.t, `(?s)site +`+isACopy+`.*failing.*backup-reader.*`+renewed.Data.TokenID, drill.followRecovery("What a copy does"))
		require.Equal(p.t, "failing", drill.field("keepit/status", "verdict"))
		drill.answersWith(http.StatusOK, "keepit_site_mismatch 1", http.MethodGet, "keepit/metrics", nil)
		require.Equal(p.t, stale.credentials(), drill.read(siemCreds).credentials())
		for _, command := range []string{
			"read " + readerCreds, "write -f keepit/config/rotate-root", "write -f keepit/selftest", "write -f keepit/rotate-role/siem",
			"write keepit/tidy dry_run=false safety_buffer=0", "delete keepit/tokens/" + renewed.Data.TokenID, "delete keepit/config teardown=true",
		} {
			drill.refused(http.StatusServiceUnavailable, isACopy, strings.Fields(command)...)
		}
		for _, site := range []string{"drill", ""} {
			drill.refused(http.StatusBadRequest, "force", "write", "keepit/config", "site="+site)
		}
		p.eventually(patience, "the copy tries to revoke the lease that production renewed", func() bool {
			return strings.Contains(strings.Join(drill.logLines(renewed.ID), ""), isACopy)
		})
		drill.followRecovery("Keeping a copy without the mount")
		require.NotContains(p.t, drill.vault("secrets", "list"), "keepit/")
		require.Equal(p.t, calls, p.sim.TotalCalls(), "the copy called Keepit")

		for _, l := range []lease{renewed, newer, static, p.read(readerCreds)} {
			p.requireSignIn(l.credentials(), readerACL)
		}
		p.vault("lease", "renew", renewed.ID)
		require.Equal(p.t, "ok", p.field("keepit/status", "verdict"))
	})
}

func TestARealRecoveryTakesOverWhatProductionLeft(t *testing.T) {
	t.Parallel()
	for name, rootRotated := range map[string]bool{"the same root": false, "a newer root": true} {
		t.Run(name, func(t *testing.T) {
			withProduction(t, func(p *production) { p.recoverElsewhere(rootRotated) })
		})
	}
}

func (p *production) recoverElsewhere(rootRotated bool) {
	kept := p.read(readerCreds)
	p.saveSnapshot()
	p.read(readerCreds)
	p.vault("write", "-f", "keepit/rotate-role/siem")
	if rootRotated {
		p.vault("write", "-f", "keepit/config/rotate-root")
	}
	p.raft.Stop()

	s := p.restoredIn(siteIs + "recovery")
	s.refused(http.StatusServiceUnavailable, `site="recovery" force=true`, "read", readerCreds)
	takeOver := strings.TrimSpace(commandsUnder(p.t, inProject(p.t, recoveryPage), "A real recovery"))
	if rootRotated {
		s.configFor(s.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin"}).Credentials())
		takeOver += " @config.json"
	}
	s.bash(s.dir, takeOver)
	s.bash(s.dir, strings.ReplaceAll(commandsUnder(p.t, inProject(p.t, recoveryPage), "After a restore"), "keepit/tidy", "keepit/tidy safety_buffer=0"))
	require.Equal(p.t, []string{kept.Data.Username}, s.madeByVault())

	s.requireSignIn(s.read(siemCreds).credentials(), "Audit")
	for _, l := range []lease{kept, s.read(readerCreds)} {
		s.vault("lease", "renew", l.ID)
		s.requireSignIn(l.credentials(), readerACL)
		s.vault("lease", "revoke", "-sync", l.ID)
	}
	require.Empty(p.t, s.madeByVault())
	require.Equal(p.t, "ok", s.field("keepit/status", "verdict"))
}

func TestASiteInThePluginsRegistrationCountsForNothing(t *testing.T) {
	if _, err := os.Stat("/proc/self/environ"); err != nil {
		t.Skip("SKIPPED: the plugin can tell only where there is /proc")
	}
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		for _, own := range []string{"", "drill"} {
			if own != "" {
				program.Env = []string{siteIs + own}
			}
			server, err := vaultserver.StartDev(t.Context(), program, t.TempDir())
			require.NoError(t, err)
			t.Cleanup(server.Stop)
			s := newStage(t, server, 1)
			s.mount("keepit")
			const entry = "sys/plugins/catalog/secret/" + gobuild.Plugin
			sum := decoded[struct{ Data struct{ SHA256 string } }](t, s.vault("read", "-format=json", entry, "version="+keepit.Version)).Data.SHA256
			require.NoError(t, server.Write(t.Context(), entry, map[string]any{"command": filepath.Base(plugin), "sha256": sum, "version": keepit.Version, "env": []string{siteIs + "production"}}))
			s.must(s.reload())
			s.refused(http.StatusBadRequest, `which is "`+own+`"`, "write", "keepit/config", "site=production")
		}
	})
}
