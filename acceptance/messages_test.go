package acceptance

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

func TestLogLinesTellTheMountsOfOneProcessApart(t *testing.T) {
	withMount(t, func(s *stage) {
		newStage(s.t, s.server, 2).mount("other")
		for i, mount := range []string{"other", "keepit"} {
			s.vault("write", "-f", mount+"/config/rotate-root")
			s.eventually(patience, "the rotation is logged", func() bool { return len(s.logLines("rotated:")) > i })
			require.Contains(s.t, s.logLines("rotated:")[i], "issuer_id="+s.field(mount+"/status", "issuer_id"))
		}
		require.NotEqual(s.t, s.field("keepit/status", "issuer_id"), s.field("other/status", "issuer_id"))
	})
}

func TestOddRequestsGetPlainAnswers(t *testing.T) {
	withMount(t, func(s *stage) {
		// Vault's storage refuses two dots anywhere in a key, and OpenBao's only as a whole part.
		for path, fields := range map[string]string{"roles/a..b": "acl=Audit", "static-roles/a..b": "username=" + s.sim.AddToken(keepitsim.Token{}).Name} {
			if _, err := s.try("write", "keepit/"+path, fields); err != nil {
				require.ErrorContains(s.t, err, "Code: 400")
				require.ErrorContains(s.t, err, "two dots")
				s.refused(http.StatusBadRequest, "two dots", "read", "keepit/"+strings.Replace(path, "roles", "creds", 1))
			} else {
				s.requireSignIn(s.read("keepit/"+strings.Replace(path, "roles", "creds", 1)).credentials(), "Audit")
			}
		}
		s.answersWith(http.StatusOK, "backup-reader", "LIST", "keepit/roles?limit=-1", nil)

		l := s.read(readerCreds)
		s.vault("delete", readerRole)
		status, answer := s.overHTTP(http.MethodPut, "sys/leases/renew/"+l.ID, "")
		require.Equal(s.t, http.StatusBadRequest, status)
		reasons := decoded[struct{ Errors []string }](s.t, answer).Errors
		require.Len(s.t, reasons, 1)
		require.Regexp(s.t, `^[^{}]*the lease cannot be renewed: [^{}]*; read new credentials$`, reasons[0])
	})
}

func TestALongNameIsCutFromTheDescription(t *testing.T) {
	withMount(t, func(s *stage) {
		s.vault("write", readerRole, "descr="+strings.Repeat("x", 200)+"{{.DisplayName}}")
		caller := *s
		caller.token = s.vault("token", "create", "-field=token", "-display-name="+strings.Repeat("n", 100))
		l := caller.read(readerCreds)
		token, _ := s.sim.Token(l.Data.Username)
		require.Regexp(s.t, `^vault:\w+:`+l.Data.TokenID+` x{200}token-n{49}$`, token.Descr)
	})
}

func TestTheServerDropsTheQueryOfAPost(t *testing.T) {
	withMount(t, func(s *stage) {
		s.answersWith(http.StatusOK, `"lease_duration":60,`, http.MethodGet, readerCreds+"?ttl=1m", nil)
		s.answersWith(http.StatusOK, `"lease_duration":900,`, http.MethodPost, readerCreds+"?ttl=1m", nil)
	})
}

func TestTheServerKeepsThePasswordWithTheLease(t *testing.T) {
	withMount(t, func(s *stage) {
		l := s.read(readerCreds)
		stored := decoded[lease](s.t, s.field("sys/raw/sys/expire/id/"+l.ID, "value"))
		require.Equal(s.t, l.credentials(), stored.credentials())
	})
}

func TestACACertThatRaftCannotStoreIsTheCallersMistake(t *testing.T) {
	slow(t)
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		s, _ := newRaftStage(t, program)
		s.mount("keepit")

		// As JSON, in which a line end takes two bytes, this is just under 1 MiB. The config around it is not.
		const limit = 1<<20 - 10
		size := len(s.keepit.CACert) + strings.Count(s.keepit.CACert, "\n")
		many := s.keepit.CACert + strings.Repeat("\n", limit%size/2) + strings.Repeat(s.keepit.CACert, limit/size-1)
		s.refused(http.StatusBadRequest, "too large for this server's storage", "write", "keepit/config", "ca_cert=@"+s.file("many.pem", many))
		// Above 1 MiB, a server with a limit on JSON strings answers first.
		_, err := s.try("write", "keepit/config", "ca_cert=@"+s.file("more.pem", many+many))
		require.Error(t, err)
		require.Regexp(t, "it has at most 1048576 bytes|JSON string value exceeds allowed length", err.Error())
		require.Equal(t, s.keepit.CACert, s.field("keepit/config", "ca_cert"))
		s.requireSignIn(s.read(readerCreds).credentials(), readerACL)
	})
}

func TestALongRequestTimeoutIsAnsweredBeforeTheServerGivesUp(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		require.Contains(s.t, s.vault("write", "-format=json", "keepit/config", "request_timeout=5m"), "90 seconds")
		s.addSIEM("24h")
		l := s.read(readerCreds)
		s.sim.Inject(func(keepitsim.Call) keepitsim.Fault { return keepitsim.Fault{Kind: keepitsim.Hang} })

		var callers sync.WaitGroup
		for path, want := range map[string]int{
			readerCreds: http.StatusBadGateway, "keepit/config/rotate-root": http.StatusBadGateway,
			"keepit/rotate-role/siem": http.StatusBadGateway, "keepit/tidy": http.StatusBadGateway,
			"sys/leases/revoke/" + l.ID: http.StatusBadRequest,
		} {
			callers.Go(func() {
				began := time.Now()
				status, answer, err := s.tryHTTP(http.MethodPost, path, "")
				s.t.Logf("%s was answered after %s", path, time.Since(began).Round(time.Second))
				assert.NoError(s.t, err, path)
				assert.Equal(s.t, want, status, "%s: %s", path, answer)
				assert.Contains(s.t, answer, "in time", path)
				assert.Less(s.t, time.Since(began), 90*time.Second, path)
			})
		}
		callers.Wait()
	})
}
