package acceptance

import (
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const consumersPage = "docs/agent-and-shells.md"

func TestTheCurlRecipeMakesOneTokenAndRevokesIt(t *testing.T) {
	needs(t, "curl", "jq")
	withMount(t, func(s *stage) {
		consumer, recipe := s.as("consumer"), commandsUnder(s.t, inProject(s.t, consumersPage), "bash and curl")
		for run := range 3 {
			require.Contains(s.t, consumer.bash(projectRoot, recipe), s.sim.AccountID())
			require.Equal(s.t, run+1, s.sim.Calls(keepitsim.OpCreate))
			require.Empty(s.t, s.madeByVault())
		}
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
		recipe := commandsUnder(s.t, inProject(s.t, consumersPage), "Response wrapping")
		opened := s.as("consumer").bash(s.dir, recipe+`if VAULT_TOKEN=$wrapped vault unwrap; then exit 1; fi`)
		s.requireSignIn(decoded[lease](s.t, opened).credentials(), readerACL)
	})
}
