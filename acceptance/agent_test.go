package acceptance

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// agent is Vault Agent, running in a copy of examples/agent.
type agent struct {
	*stage
	folder string
}

func (s *stage) startAgent(config string, rendered ...string) agent {
	examples := filepath.Join(s.t.TempDir(), "examples")
	require.NoError(s.t, os.CopyFS(examples, os.DirFS(inProject(s.t, "examples"))))
	a := agent{s, filepath.Join(examples, "agent")}
	s.bash(a.folder, commandsUnder(s.t, inProject(s.t, consumersPage), "Vault Agent"))

	command, log := s.command(a.folder, s.server.Program.Path, "agent", "-config="+config), filepath.Join(a.folder, "agent.log")
	command.Env = append(command.Env, "VAULT_TOKEN=")
	process, err := vaultserver.StartProcess(command, log)
	require.NoError(s.t, err)
	s.t.Cleanup(func() {
		if process.Stop(); s.t.Failed() {
			content, _ := os.ReadFile(log)
			s.t.Logf("%s", content)
		}
	})
	for _, name := range rendered {
		s.eventually(patience, "Agent renders "+name, func() bool {
			_, err := os.Stat(filepath.Join(a.folder, name))
			return err == nil
		})
	}
	return a
}

func (a agent) fromJSON() keepitsim.Credentials {
	content, err := os.ReadFile(filepath.Join(a.folder, "keepit.json"))
	require.NoError(a.t, err)
	file := decoded[struct{ URL, Username, Password string }](a.t, string(content))
	require.Equal(a.t, a.keepit.URL, file.URL)
	return keepitsim.Credentials{Name: file.Username, Password: file.Password}
}

func (a agent) fromEnv() keepitsim.Credentials {
	name, password, _ := strings.Cut(a.bash(a.folder, `. ./keepit.env; printf '%s\n%s%s' "$KEEPIT_USER" "$KEEPIT_PASS" "$KEEPIT_ENV"`), "\n")
	return keepitsim.Credentials{Name: name, Password: password}
}

func TestAgentsFilesCarryEveryCharacter(t *testing.T) {
	const keepits, others = `%+,?#@!()-.=`, "'\"\\$`&<> ;"
	withMount(t, func(s *stage) {
		// Only an assigned name can be made to have them all. It takes the same way as a password.
		s.vault("write", readerRole, "credential_mode=assigned", "username_template="+keepits+strings.ReplaceAll(others, `\`, `a\a`)+"{{.TokenID}}")
		a := s.startAgent("agent.hcl", "keepit.env", "keepit.json")
		require.Contains(s.t, a.fromEnv().Name, keepits)
		require.Equal(s.t, a.fromJSON(), a.fromEnv())
		s.requireSignIn(a.fromEnv(), readerACL)
		require.Len(s.t, s.madeByVault(), 1)
	})
}

func TestAgentRenewsAndReplacesATokenBeforeItEnds(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		const ttl = 10 * time.Second
		s.vault("write", readerRole, "ttl="+ttl.String(), "lifetime=30s")
		a := s.startAgent("agent.hcl", "keepit.env", "keepit.json")
		var held []keepitsim.Credentials
		since, longest := time.Now(), time.Duration(0)
		s.eventually(3*patience, "Agent has rendered four tokens", func() bool {
			who := a.fromJSON()
			require.True(s.t, s.sim.Accepts(who) && s.sim.Accepts(a.fromEnv()), "a file holds a dead token")
			if len(held) == 0 || held[len(held)-1] != who {
				held, since = append(held, who), time.Now()
			}
			longest = max(longest, time.Since(since))
			return len(held) == 4
		})
		require.Greater(s.t, longest, ttl, "no lease was renewed")
		require.False(s.t, s.sim.Accepts(held[0]))
	})
}

func TestAgentFollowsScheduledRotationsOfAStaticRole(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.addSIEM("1m")
		a := s.startAgent("static.hcl", "keepit.json")
		seen := map[keepitsim.Credentials]bool{}
		var gap time.Duration
		lastGood := time.Now()
		s.eventually(4*patience, "Agent has rendered three passwords", func() bool {
			if who := a.fromJSON(); s.sim.Accepts(who) {
				seen[who], gap, lastGood = true, max(gap, time.Since(lastGood)), time.Now()
			}
			return len(seen) == 3
		})
		require.Equal(s.t, 3, s.sim.Calls(keepitsim.OpUpdate), "Agent missed a password")
		s.t.Logf("the longest time between two sightings of a working password, looking every 100 ms: %s", gap.Round(time.Millisecond))
	})
}
