package acceptance

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// withNamespace runs a test on a mount in the root namespace, beside the empty namespace team.
func withNamespace(t *testing.T, test func(*stage)) {
	t.Helper()
	withMount(t, func(s *stage) {
		if s.server.Program.Product != "OpenBao" {
			s.t.Skip("SKIPPED: Vault has namespaces only in its Enterprise edition")
		}
		s.vault("namespace", "create", "team")
		test(s)
	})
}

func TestAMountInAnotherNamespaceChangesNothingUntilItIsReloaded(t *testing.T) {
	slow(t)
	withNamespace(t, func(s *stage) {
		s.addSIEM("24h")
		s.vault("write", "-f", "keepit/config/rotate-root")
		root, static := s.field("keepit/config", "username"), s.read("keepit/static-creds/siem")
		s.read(readerCreds)
		move, reload, _ := strings.Cut(s.lifecycleSteps("Moving to another namespace"), "\n")
		s.bash(s.dir, move)
		require.Empty(s.t, s.madeByVault(root))
		time.Sleep(time.Second) // An issue trusts a look at storage for half as long.

		const advice = "bao plugin reload -namespace="
		tokens := s.sim.Tokens()
		for path, body := range map[string]map[string]any{
			"creds/backup-reader": nil, "config/rotate-root": nil, "rotate-role/siem": nil, "tidy": nil, "selftest": nil,
			"config": {"rate_limit": 9}, "roles/backup-reader": {"ttl": "1m"}, "roles/new": {"acl": "Audit"},
			"static-roles/siem": {"rotation_period": "1h"}, "static-roles/new": {"username": "other"},
		} {
			s.answersWith(http.StatusServiceUnavailable, advice, http.MethodPost, "team/keepit/"+path, body)
		}
		s.answersWith(http.StatusServiceUnavailable, advice, http.MethodDelete, "team/keepit/config?teardown=true", nil)
		warnings := decoded[struct{ Warnings []string }](s.t, s.vault("read", "-format=json", "team/keepit/status")).Warnings
		advised := strings.NewReplacer("bao ", "vault ", "<its new namespace>", "team", "<mount>", "keepit").Replace(strings.Join(warnings, "\n"))
		require.Contains(s.t, advised, strings.TrimSpace(reload), "the error and the docs give the same command")
		require.Equal(s.t, tokens, s.sim.Tokens())

		s.vault("plugin", "reload", "-mounts=team/keepit")
		s.answersWith(http.StatusServiceUnavailable, advice, http.MethodGet, "team/"+readerCreds, nil)
		s.bash(s.dir, reload)

		require.Equal(s.t, static.credentials(), s.read("team/keepit/static-creds/siem").credentials())
		s.vault("write", "-f", "team/keepit/config/rotate-root")
		s.vault("write", "-f", "team/keepit/rotate-role/siem")
		s.vault("plugin", "reload", "-namespace=team", "-mounts=keepit")
		s.requireSignIn(s.read("team/keepit/static-creds/siem").credentials(), "Audit")
		l := s.read("team/" + readerCreds)
		s.requireSignIn(l.credentials(), readerACL)
		s.vault("lease", "revoke", "-namespace=team", "-sync", l.ID)
		require.Equal(s.t, []string{s.field("team/keepit/config", "username")}, s.madeByVault())
	})
}

func TestATeardownLeavesNoTokenBehindADeletedNamespace(t *testing.T) {
	withNamespace(t, func(s *stage) {
		s.bash(s.dir, s.lifecycleSteps("Moving to another namespace"))
		s.vault("write", "-f", "team/keepit/config/rotate-root")
		s.read("team/" + readerCreds)
		require.Len(s.t, s.madeByVault(), 2)

		// A mount beside it is not torn down, to show what this server does by itself.
		other := newStage(s.t, s.server, 2)
		other.vault("secrets", "enable", "-namespace=team", "-path=other", "vault-plugin-secrets-keepit")
		other.configure("team/other")
		other.read("team/other/creds/backup-reader")

		s.bash(s.dir, s.lifecycleSteps("Deleting a namespace"))
		s.eventually(patience, "the namespace is gone", func() bool {
			status, _ := s.overHTTP(http.MethodGet, "sys/namespaces/team", "")
			return status == http.StatusNotFound
		})
		require.Empty(s.t, s.madeByVault())
		s.t.Logf("without a teardown, %d of 1 leased tokens stayed at Keepit", len(other.madeByVault()))
	})
}
