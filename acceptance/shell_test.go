package acceptance

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const curlScript = "examples/shell/keepit-get.sh"

func TestTheCurlExampleMakesOneTokenAndAlwaysRevokesIt(t *testing.T) {
	slow(t)
	needs(t, "curl", "jq")
	requireReadUseAndRevoke(t, documentedClient(t, "bash and curl"), "backup-reader /users/", stopSignals...)
}

func TestTheCurlRecipeFindsEitherCLI(t *testing.T) {
	slow(t)
	needs(t, "curl", "jq", "false")
	withMount(t, func(s *stage) {
		consumer, cli := s.as("consumer"), s.server.Program.Path
		tools := []string{"bash", "curl", "jq"}
		// run gives the script a PATH with nothing but its tools and these links.
		run := func(links map[string]string, env ...string) (string, error) {
			bin := s.t.TempDir()
			for name, target := range links {
				s.link(bin, name, target)
			}
			for _, tool := range tools {
				s.link(bin, tool, tool)
			}
			command := consumer.command(s.dir, inProject(s.t, curlScript))
			command.Env = append(append(command.Env, "PATH="+bin), env...)
			return outputOf(command)
		}
		works := func(output string, err error) {
			s.t.Helper()
			require.Contains(s.t, s.must(output, err), s.sim.AccountID())
			require.Empty(s.t, s.madeByVault())
		}
		works(run(map[string]string{"bao": cli}))
		works(run(map[string]string{"vault": cli, "bao": "false"}))
		works(run(map[string]string{"vault": "false", "bao": cli}, "BAO_ADDR="+s.server.Address))
		works(run(map[string]string{"vault": "false", "bao": "false"}, "VAULT_BIN="+cli))
		_, err := run(nil)
		require.ErrorContains(s.t, err, "neither vault nor bao")

		tools = []string{"bash", "curl"}
		_, err = run(map[string]string{"vault": cli})
		require.Empty(s.t, s.madeByVault())
		require.ErrorContains(s.t, err, "it needs jq")
	})
}

func (s *stage) link(dir, name, program string) {
	path, err := exec.LookPath(program)
	require.NoError(s.t, err)
	require.NoError(s.t, os.Symlink(path, filepath.Join(dir, name)))
}

func TestTheCurlRecipeLeavesNoTokenAfterABadPath(t *testing.T) {
	needs(t, "curl", "jq")
	withMount(t, func(s *stage) {
		consumer := s.as("consumer")
		_, err := outputOf(consumer.command(s.dir, inProject(s.t, curlScript), "backup-reader", "?users"))
		require.ErrorContains(s.t, err, "must start with a slash")
		require.Zero(s.t, s.sim.Calls(keepitsim.OpCreate))

		_, err = outputOf(consumer.command(s.dir, inProject(s.t, curlScript), "backup-reader", "/users/no-such-account/tokens"))
		require.ErrorContains(s.t, err, "curl: (22)")
		require.Equal(s.t, 1, s.sim.Calls(keepitsim.OpCreate))
		require.Empty(s.t, s.madeByVault())
	})
}

func TestTwoFieldReadsMakeTwoTokens(t *testing.T) {
	withMount(t, func(s *stage) {
		s.requireSignIn(keepitsim.Credentials{Name: s.field(readerCreds, "username"), Password: s.field(readerCreds, "password")}, "")
		require.Len(s.t, s.madeByVault(), 2)
	})
}

func TestAWrappedTokenOpensOnce(t *testing.T) {
	withMount(t, func(s *stage) {
		recipe := commandsUnder(s.t, inProject(s.t, clientsPage), "Response wrapping")
		opened := s.as("consumer").bash(s.dir, recipe+`if VAULT_TOKEN=$wrapped vault unwrap; then exit 1; fi`)
		s.requireSignIn(decoded[lease](s.t, opened).credentials(), readerACL)
	})
}
