package acceptance

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestATokenHasItsRolesACLAndEndsWhenItsLeaseIsRevoked(t *testing.T) {
	withMount(t, func(s *stage) {
		for _, mode := range []string{"generated", "assigned"} {
			s.vault("patch", readerRole, "credential_mode="+mode)
			l := s.read(readerCreds)
			require.Equal(s.t, 900, l.Duration)
			s.requireSignIn(l.credentials(), readerACL)

			renewed := decoded[lease](s.t, s.vault("lease", "renew", "-format=json", "-increment=100h", l.ID))
			require.InDelta(s.t, 8*3600-2-30, renewed.Duration, 30, "a lease ends two seconds before its token at the latest")

			s.vault("lease", "revoke", "-sync", l.ID)
			s.requireSignIn(l.credentials(), "")
		}
	})
}

func TestARevocationTakesOneCallAndNoListing(t *testing.T) {
	withMount(t, func(s *stage) {
		s.vault("write", readerRole, "max_tokens=1")
		for range 2 { // The second read shows that the role's one place is free again.
			l := s.read(readerCreds)
			s.requireSignIn(l.credentials(), readerACL)
			calls, deletes := s.sim.TotalCalls(), s.sim.Calls(keepitsim.OpDelete)
			s.vault("lease", "revoke", "-sync", l.ID)
			require.Equal(s.t, []int{calls + 1, deletes + 1}, []int{s.sim.TotalCalls(), s.sim.Calls(keepitsim.OpDelete)})
			s.requireSignIn(l.credentials(), "")
		}
	})
}

func TestATokenWhoseDescriptionHasAURLIsTracedByItsMarker(t *testing.T) {
	withMount(t, func(s *stage) {
		s.vault("write", readerRole, "descr=see https://wiki.example/backup")
		l := s.read(readerCreds)
		seen, _ := s.sim.Token(l.Data.Username)
		require.Contains(s.t, seen.Descr, "//")
		require.Equal(s.t, l.Data.TokenID, s.field("keepit/tokens/"+seen.Descr, "token_id"), "the CLI folds the slashes")
		s.answersWith(http.StatusOK, `"role":"backup-reader"`, http.MethodGet, "keepit/tokens/"+strings.Fields(seen.Descr)[0], nil)
	})
}

func TestATokenEndsWhenItsLeaseRunsOut(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		l := s.read(readerCreds, "ttl=5s")
		s.requireSignIn(l.credentials(), readerACL)
		s.eventually(patience, "the token is deleted", func() bool { return len(s.madeByVault()) == 0 })
		s.requireSignIn(l.credentials(), "")
	})
}

func TestALeaseDiesWithTheVaultTokenThatAskedForIt(t *testing.T) {
	withMount(t, func(s *stage) {
		consumer := s.as("consumer")
		l := consumer.read(readerCreds)
		s.vault("token", "revoke", consumer.token)
		s.eventually(patience, "the token is deleted", func() bool { return !s.sim.Accepts(l.credentials()) })
	})
}

func TestRevokingThePrefixOrDisablingTheMountLeavesNoToken(t *testing.T) {
	withMount(t, func(s *stage) {
		for _, end := range [][]string{{"lease", "revoke", "-prefix", "keepit/"}, {"secrets", "disable", "keepit"}} {
			for range 20 {
				_, err := s.server.Client().Logical().Read(readerCreds)
				require.NoError(s.t, err)
			}
			require.Len(s.t, s.madeByVault(), 20)
			s.vault(end...)
			s.eventually(patience, "all tokens are deleted", func() bool { return len(s.madeByVault()) == 0 })
		}
	})
}

func TestAnAssignedPasswordFollowsTheServersPasswordPolicy(t *testing.T) {
	withMount(t, func(s *stage) {
		s.refused(http.StatusBadRequest, "sys/policies/password", "write", readerRole, "password_policy=digits")
		s.vault("write", "sys/policies/password/digits", `policy=length=20 rule "charset" { charset="0123456789" }`)
		s.vault("write", readerRole, "credential_mode=assigned", "password_policy=digits")
		l := s.read(readerCreds)
		require.Regexp(s.t, `^\d{20}$`, l.Data.Password)
		s.requireSignIn(l.credentials(), readerACL)

		s.bash(s.dir, commandsUnder(s.t, inProject(s.t, "docs/operators/setup.md"), "Assigned credentials"))
		l = s.read("keepit/creds/named")
		require.Regexp(s.t, `^[\w-]{32}$`, l.Data.Password)
		s.requireSignIn(l.credentials(), "Audit")
	})
}

func TestEachKindOfFailureKeepsItsStatus(t *testing.T) {
	withMount(t, func(s *stage) {
		s.refused(http.StatusBadRequest, `"singleuse"`, "write", readerRole, "single_use=true")
		s.refused(http.StatusBadRequest, "letter case", "read", "keepit/creds/BACKUP-READER")
		s.refused(http.StatusBadRequest, "name", "read", "keepit/creds/other", "name=backup-reader")
		s.vault("write", readerRole, "max_tokens=1")
		s.read(readerCreds)
		s.refused(http.StatusTooManyRequests, "max_tokens of 1", "read", readerCreds)
		s.vault("write", readerRole, "max_tokens=0")
		s.sim.RemoveToken(s.sim.Root().Name)
		s.refused(http.StatusBadGateway, "HTTP 401", "read", readerCreds)
	})
}

func TestASecurityTeamTracesATokenAndEndsIt(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		l := s.as("consumer").read(readerCreds)
		seen, _ := s.sim.Token(l.Data.Username)
		for _, key := range []string{seen.Name, seen.Descr, l.Data.TokenID} {
			require.Equal(s.t, "token-consumer", s.field("keepit/tokens/"+key, "display_name"), key)
		}
		require.Contains(s.t, s.vault("list", "-detailed", "keepit/tokens"), "backup-reader")

		s.vault("delete", "keepit/tokens/"+l.Data.TokenID)
		s.requireSignIn(l.credentials(), "")
		s.refused(http.StatusBadRequest, "has been ended", "lease", "renew", l.ID)
		s.vault("lease", "revoke", "-sync", l.ID)
	})
}

func TestTheServersOwnTimerSweepsAndRotates(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Cut})
		s.refused(http.StatusBadGateway, "deleted within minutes", "read", readerCreds)
		lost := s.madeByVault()[0]
		s.vault("write", "keepit/config", "rotation_period=1m")
		s.eventually(3*patience, "the lost token and the first root are deleted", func() bool {
			_, stays := s.sim.Token(lost)
			return !stays && !s.sim.Accepts(s.sim.Root())
		})
		s.requireSignIn(s.read(readerCreds).credentials(), readerACL)
	})
}

func TestTwoMountsInOneProcessShareNothing(t *testing.T) {
	slow(t)
	withMount(t, func(one *stage) {
		other := newStage(one.t, one.server, 2)
		require.NoError(one.t, one.server.Mount(one.t.Context(), plugin, "other"))
		other.refused(http.StatusBadRequest, "no role", "read", "other/creds/backup-reader")
		other.configure("other")
		// A third mount has the first one's account, and must leave its tokens alone.
		one.mount("third")
		first, second := one.read(readerCreds), other.read("other/creds/backup-reader")
		one.vault("write", "third/tidy", "dry_run=false", "safety_buffer=0")
		require.Equal(one.t, []string{first.Data.Username}, one.madeByVault())
		require.Equal(one.t, []string{second.Data.Username}, other.madeByVault())

		needs(one.t, "ps")
		processes := one.bash(one.dir, "ps -A -o args=")
		require.Equal(one.t, 1, strings.Count(processes, one.server.PluginDir), "the mounts are not in one process")

		one.vault("secrets", "disable", "keepit")
		require.Empty(one.t, one.madeByVault())
		other.vault("lease", "renew", second.ID)
		other.requireSignIn(second.credentials(), readerACL)
	})
}
