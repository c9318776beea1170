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

const (
	agentPage = "docs/users/agent.md"
	noRegion  = "the mount's host is not a Keepit region"

	// The simulator's host has no region, so Agent is told one. No test connects to it.
	region     = "dk-co"
	withRegion = "KEEPIT_ENV=" + region
)

// agent is Vault Agent, running in a copy of examples/agent.
type agent struct {
	*stage
	folder  string
	process *vaultserver.Process
	// tokensBefore is how many Keepit had made when the process started.
	tokensBefore int
}

func (s *stage) prepareAgent() *agent {
	examples := filepath.Join(s.t.TempDir(), "examples")
	require.NoError(s.t, os.CopyFS(examples, os.DirFS(inProject(s.t, "examples"))))
	a := &agent{stage: s, folder: filepath.Join(examples, "agent")}
	s.bash(a.folder, commandsUnder(s.t, inProject(s.t, agentPage), "Set it up"))
	return a
}

// start runs a line of shell in the background, with no Vault token and no region but the one in env.
func (a *agent) start(line string, env ...string) *agent {
	command := a.command(a.folder, "bash", "-c", "exec env "+line)
	command.Env = append(append(command.Env, "VAULT_TOKEN=", "KEEPIT_ENV="), env...)
	a.tokensBefore = a.sim.Calls(keepitsim.OpCreate)
	var err error
	a.process, err = vaultserver.StartProcess(command, filepath.Join(a.folder, "agent.log"))
	require.NoError(a.t, err)
	a.t.Cleanup(func() {
		if a.process.Stop(); a.t.Failed() {
			a.t.Log(a.content("agent.log"))
		}
	})
	return a
}

func (s *stage) startAgent(config string, rendered ...string) *agent {
	return s.prepareAgent().start("vault agent -config="+config, withRegion).await(rendered...)
}

func (a *agent) await(files ...string) *agent {
	for _, name := range files {
		a.eventually(patience, name+" appears", func() bool {
			_, err := os.Stat(filepath.Join(a.folder, name))
			return err == nil
		})
	}
	return a
}

// content returns a file of the folder, or nothing if it is not there yet.
func (a *agent) content(name string) string {
	content, err := os.ReadFile(filepath.Join(a.folder, name))
	if !os.IsNotExist(err) {
		require.NoError(a.t, err)
	}
	return string(content)
}

func (a *agent) fromJSON() keepitsim.Credentials {
	file := decoded[struct{ URL, Username, Password string }](a.t, a.content("keepit.json"))
	require.Equal(a.t, a.keepit.URL, file.URL)
	return keepitsim.Credentials{Name: file.Username, Password: file.Password}
}

func (a *agent) fromEnv() keepitsim.Credentials {
	name, password, _ := strings.Cut(a.bash(a.folder, `. ./keepit.env; printf '%s\n%s' "$KEEPIT_USER" "$KEEPIT_PASS"`), "\n")
	return keepitsim.Credentials{Name: name, Password: password}
}

// standIn takes the place of keepit-mcp: it prints the variables it started with, and stays.
const standIn = `#!/bin/sh
printf '%s\t%s\t%s\n' "$KEEPIT_USER" "$KEEPIT_PASS" "$KEEPIT_ENV"
exec sleep 600
`

// launch is one start of the stand-in.
type launch struct {
	who    keepitsim.Credentials
	region string
}

// supervise runs the documented command, with its standard output in a file.
func (s *stage) supervise(env ...string) *agent {
	require.NoError(s.t, os.Chmod(s.file("keepit-mcp", standIn), 0o700))
	a := s.prepareAgent()
	line := strings.TrimSpace(commandsUnder(s.t, inProject(s.t, agentPage), "keepit-mcp and other programs that read their environment once"))
	return a.start(">stdout "+line, env...)
}

// launches waits for n starts. It requires standard output to have nothing but the stand-in's lines.
func (a *agent) launches(n int) (all []launch) {
	a.eventually(2*patience, "the program has started", func() bool { return strings.Count(a.content("stdout"), "\n") >= n })
	for line := range strings.Lines(a.content("stdout")) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		require.Len(a.t, fields, 3, "%q is not from the program", line)
		all = append(all, launch{keepitsim.Credentials{Name: fields[0], Password: fields[1]}, fields[2]})
	}
	return all
}

func TestAgentsFilesCarryEveryCharacter(t *testing.T) {
	withMount(t, func(s *stage) {
		s.assignAwkwardNames()
		a := s.startAgent("agent.hcl", "keepit.env", "keepit.json")
		require.Contains(s.t, a.fromEnv().Name, keepitsCharacters)
		require.Contains(s.t, a.content("keepit.env"), "KEEPIT_ENV='"+region+"'\n")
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

func TestAgentsEnvFileFailsAndHasNoTokenWithAnEmptyRegion(t *testing.T) {
	withMount(t, func(s *stage) {
		a := s.prepareAgent().start("vault agent -config=agent.hcl").await("keepit.env", "keepit.json")
		output, err := outputOf(s.command(a.folder, "sh", "-c", ". ./keepit.env && echo started"))
		require.ErrorContains(s.t, err, noRegion)
		require.Empty(s.t, output)
		s.requireNoPasswordIn(filepath.Join(a.folder, "keepit.env"))
		s.requireSignIn(a.fromJSON(), readerACL)
	})
}

func TestTheSupervisorGivesItsProgramOneTokenAndStandardOutput(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.assignAwkwardNames()
		a := s.supervise(withRegion)
		first := a.launches(1)[0]
		s.requireSignIn(first.who, readerACL)
		require.Equal(s.t, region, first.region)
		require.Equal(s.t, 1, s.sim.Calls(keepitsim.OpCreate))
		s.requireNoPasswordIn(filepath.Join(a.folder, "agent.log"))
	})
}

func TestTheSupervisorRestartsItsProgramWithTheNextToken(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.vault("write", readerRole, "ttl=15s", "lifetime=30s")
		a := s.supervise(withRegion)
		seen := map[keepitsim.Credentials]bool{}
		for n := range 3 {
			who := a.launches(n + 1)[n].who
			s.requireSignIn(who, readerACL)
			seen[who] = true
		}
		require.Len(s.t, seen, 3)
	})
}

func TestTheSupervisorStartsNothingWithAnEmptyRegion(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		a := s.supervise()
		a.requireExitAfterOneToken()
		require.Contains(s.t, a.content("agent.log"), "keepit-mcp was not started: "+noRegion)
		require.Empty(s.t, a.content("stdout"))
		require.Empty(s.t, s.madeByVault())
	})
}

func hasExited(p *vaultserver.Process) bool {
	select {
	case <-p.Exited():
		return true
	default:
		return false
	}
}

func (a *agent) requireExitAfterOneToken() {
	made := func() int { return a.sim.Calls(keepitsim.OpCreate) - a.tokensBefore }
	a.eventually(patience, "Agent exits", func() bool { return hasExited(a.process) || made() > 1 })
	require.Equal(a.t, 1, made(), "tokens made")
}

func TestAgentMakesNoTokensInALoopWhenItFailsAfterTheRead(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		a := s.prepareAgent()
		for _, c := range []struct{ config, from, to, cause string }{
			{"agent.hcl", `"keepit.json"`, `"role-id/keepit.json"`, "not a directory"},
			{"supervisor.hcl", ".Data.password", ".Data.pasword", "(dynamic): execute:"},
		} {
			config := strings.Replace(textOf(s.t, filepath.Join(a.folder, c.config)), c.from, c.to, 1)
			a.start("vault agent -config="+s.file(c.config, config), withRegion).requireExitAfterOneToken()
			require.Contains(s.t, a.content("agent.log"), c.cause)
		}
	})
}

func TestTheMountsRegionWinsOverAgentsOwn(t *testing.T) {
	slow(t)
	withServer(t, func(s *stage) {
		// The engine has a region only when it talks to Keepit, so a key-value mount answers for it.
		s.vault("secrets", "enable", "-path=keepit", "-version=1", "kv")
		s.vault("write", readerCreds, "username=name", "password=word", "region=de-fr", "url=unused", "account_id=unused")
		a := s.supervise(withRegion)
		require.Equal(s.t, "de-fr", a.launches(1)[0].region)

		files := (&agent{stage: s, folder: a.folder}).start("vault agent -config=agent.hcl", withRegion).await("keepit.env")
		require.Contains(s.t, files.content("keepit.env"), "KEEPIT_ENV='de-fr'\n")
	})
}

const cachingProxy = `
auto_auth {
  method "approle" {
    config = { role_id_file_path = "role-id", secret_id_file_path = "secret-id" }
  }
}
api_proxy { use_auto_auth_token = true }
cache {}
listener "unix" {
  address     = "proxy.sock"
  tls_disable = true
}
`

func TestACachingProxyHandsEachReaderTheSameToken(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		a := s.prepareAgent().start("vault proxy -config=" + s.file("proxy.hcl", cachingProxy))
		const proxied = "export VAULT_ADDR=unix://proxy.sock VAULT_TOKEN=\n"
		s.eventually(patience, "the proxy has logged in", func() bool {
			_, err := outputOf(s.command(a.folder, "bash", "-c", proxied+"vault token lookup"))
			return err == nil
		})
		twice := func(recipe string) (first, second lease) {
			return decoded[lease](s.t, s.bash(a.folder, proxied+recipe)), decoded[lease](s.t, s.bash(a.folder, proxied+recipe))
		}
		const read = "vault read -format=json " + readerCreds

		shared, again := twice(read)
		require.Equal(s.t, shared, again)
		s.requireSignIn(shared.credentials(), readerACL)

		for _, recipe := range []string{
			commandsUnder(s.t, inProject(s.t, agentPage), "A caching proxy hands the same token to each reader"),
			read + " singleuse=true",
		} {
			first, second := twice(recipe)
			require.NotEqual(s.t, first.credentials(), second.credentials(), recipe)
		}

		s.bash(a.folder, proxied+"vault lease revoke -sync "+shared.ID)
		dead, _ := twice(read)
		require.Equal(s.t, shared, dead)
		s.requireSignIn(dead.credentials(), "")
	})
}
