package acceptance

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// withAuditLog runs a test on a mount whose audit device, file, writes audit.log.
func withAuditLog(t *testing.T, test func(*stage)) {
	t.Helper()
	needs(t, "jq", "gzip")
	withMount(t, func(s *stage) {
		s.vault("audit", "enable", "file", "file_path="+filepath.Join(s.dir, "audit.log"))
		test(s)
	})
}

func (s *stage) askWhoHad(args ...string) (string, error) {
	command := s.command(s.dir, inProject(s.t, "scripts/who-had-token.sh"), args...)
	command.Env = append(command.Env, "VAULT_FORMAT=json") // A user's own preference must not matter.
	return outputOf(command)
}

// whoHad returns the event, who, mount, role and account of each row.
func (s *stage) whoHad(name string, files ...string) []string {
	s.t.Helper()
	return s.whoHadColumns("EVENT WHO MOUNT ROLE ACCOUNT", name, files...)
}

// whoHadColumns returns these columns of each row, and requires its time to be of late.
func (s *stage) whoHadColumns(columns, name string, files ...string) (rows []string) {
	s.t.Helper()
	lines := strings.Split(strings.TrimSpace(s.must(s.askWhoHad(append([]string{"file/", name}, files...)...))), "\n")
	header := strings.Split(lines[0], "\t")
	// Other programs read the columns by position, so a new one goes last.
	require.Equal(s.t, strings.Fields("TIME EVENT WHO ENTITY ADDRESS MOUNT ROLE ACCOUNT REQUEST LOGIN LEASE"), header)
	for _, line := range lines[1:] {
		cells := strings.Split(line, "\t")
		at, err := time.Parse(time.RFC3339, cells[0])
		require.NoError(s.t, err)
		require.WithinDuration(s.t, time.Now(), at, time.Hour)
		var chosen []string
		for _, column := range strings.Fields(columns) {
			chosen = append(chosen, cells[slices.Index(header, column)])
		}
		rows = append(rows, strings.Join(chosen, " "))
	}
	return rows
}

func TestTheAuditLogSaysWhoHadATokenThatHasEnded(t *testing.T) {
	withAuditLog(t, func(s *stage) {
		consumer, investigator := s.as("consumer"), s.as("investigator")
		own, customer := s.sim.AccountID(), s.sim.AddSubaccount()
		s.vault("write", "keepit/roles/customers", "acl=Audit", "allowed_account_ids=*")
		leased, ofCustomer := consumer.read(readerCreds), s.read("keepit/creds/customers/"+customer)
		wrapped := decoded[lease](s.t, s.vault("unwrap", "-format=json", consumer.vault("read", "-wrap-ttl=1m", "-field=wrapping_token", readerCreds)))
		s.vault("lease", "revoke", "-sync", "-prefix", "keepit/")
		s.vault("delete", "keepit/roles/customers")

		issued := "issued token-consumer keepit/ backup-reader " + own
		require.Equal(s.t, []string{"issued token keepit/ customers " + customer}, investigator.whoHad(ofCustomer.Data.Username, "audit.log"))
		require.Equal(s.t, []string{issued, "unwrapped token - - " + own}, investigator.whoHad(wrapped.Data.Username, "audit.log"))
		// Logs are rotated, overlap, get a prefix from syslog and are cut short.
		s.bash(s.dir, `{ sed 's/^/Jan 1 node vault: /' audit.log; grep creds/ audit.log | tail -n 1 | cut -c 1-900; } | gzip >audit.log.1.gz`)
		require.Equal(s.t, []string{issued}, investigator.whoHad(" "+leased.Data.Username+"\r\n", "audit.log.1.gz"))
		require.NoError(s.t, os.Symlink(inProject(s.t, "scripts"), filepath.Join(s.dir, "scripts")))
		documented := strings.NewReplacer("/var/log/vault/", "", "the token name", leased.Data.Username).Replace(commandsUnder(s.t, inProject(s.t, "docs/operators/policies.md"), "Who had this token?"))
		calls := s.sim.TotalCalls()
		require.Equal(s.t, 1, strings.Count(investigator.bash(s.dir, documented), "token-consumer"))
		require.Equal(s.t, calls, s.sim.TotalCalls(), "the script called Keepit")
	})
}

func TestTheAuditLogSaysWhoReadAStaticPassword(t *testing.T) {
	withAuditLog(t, func(s *stage) {
		consumer, investigator, customer := s.as("consumer"), s.as("investigator"), s.sim.AddSubaccount()
		siem := s.sim.AddToken(keepitsim.Token{Name: "@50%25+a#b?<&>", Account: customer})
		s.answersWith(http.StatusOK, "", http.MethodPost, "keepit/static-roles/siem", map[string]any{"username": siem.Name, "account_id": customer})
		s.vault("read", "keepit/static-roles/siem") // This has the name, and no password.
		consumer.read("keepit/static-creds/siem")
		s.vault("secrets", "tune", "-audit-non-hmac-response-keys=username", "keepit")
		s.read("keepit/static-creds/siem")
		require.Equal(s.t, []string{"read token-consumer keepit/ siem " + customer, "read token keepit/ siem " + customer}, investigator.whoHad(siem.Name, "audit.log"))
	})
}

func TestTheAuditLogTellsLoginsApartAndNamesTheLease(t *testing.T) {
	withAuditLog(t, func(s *stage) {
		investigator := s.as("investigator")
		for want, someone := range map[string]*stage{
			"approle nightly":      s.asAppRole("nightly"),
			"approle restore":      s.asAppRole("restore"),
			"userpass-alice alice": s.asPerson("alice"),
		} {
			l := someone.read(readerCreds)
			require.Equal(s.t, []string{want + " " + l.ID}, investigator.whoHadColumns("WHO LOGIN LEASE", l.Data.Username, "audit.log"))
		}
	})
}

func TestTheAuditLogIsSearchedByATokensIDOrDescription(t *testing.T) {
	withAuditLog(t, func(s *stage) {
		hashed := s.read(readerCreds)
		s.bash(s.dir, commandsUnder(s.t, inProject(s.t, "docs/operators/policies.md"), "The audit log"))
		for _, l := range []lease{hashed, s.read(readerCreds)} {
			s.vault("read", "keepit/tokens/"+l.Data.TokenID) // This has the id, and gives nobody the token.
			token, _ := s.sim.Token(l.Data.Username)
			for _, text := range []string{l.Data.TokenID, token.Descr} {
				require.Equal(s.t, []string{"issued " + l.ID}, s.whoHadColumns("EVENT LEASE", text, "audit.log"))
			}
		}
	})
}

func TestTheAuditLogLeadsThroughRewrapsToWhoAsked(t *testing.T) {
	withAuditLog(t, func(s *stage) {
		wrapper := s.asAppRole("nightly").vault("read", "-wrap-ttl=5m", "-field=wrapping_token", readerCreds)
		s.vault("read", "-wrap-ttl=5m", readerCreds) // Another's, which must stay out.
		s.bash(s.dir, "cp audit.log older.log")
		for range 2 {
			wrapper = s.vault("write", "-field=wrapping_token", "sys/wrapping/rewrap", "token="+wrapper)
		}
		l := decoded[lease](s.t, s.vault("unwrap", "-format=json", wrapper))
		rewrapped := "rewrapped - - " + l.ID
		require.Equal(s.t, []string{"issued nightly backup-reader " + l.ID, rewrapped, rewrapped, "unwrapped - - " + l.ID},
			s.whoHadColumns("EVENT LOGIN ROLE LEASE", l.Data.Username, "audit.log"))

		s.bash(s.dir, "grep -vxFf older.log audit.log >newer.log")
		script := inProject(s.t, "scripts/who-had-token.sh") + " file " + l.Data.TokenID
		require.Contains(s.t, s.bash(s.dir, script+" newer.log 2>&1"), "give older logs")
		require.NotContains(s.t, s.bash(s.dir, script+" newer.log older.log 2>&1"), "give older logs")
	})
}

func TestTheAuditLogIsReadRightWhereAMountOrARoleIsNamedCreds(t *testing.T) {
	withAuditLog(t, func(s *stage) {
		const mount = "team/creds/keepit/"
		s.mount(strings.TrimSuffix(mount, "/"))
		customer := s.sim.AddSubaccount()
		s.vault("write", mount+"roles/creds", "acl=Audit", "allowed_account_ids=*")
		own, theirs := s.read(mount+"creds/backup-reader"), s.read(mount+"creds/creds/"+customer)
		require.Equal(s.t, []string{"issued token " + mount + " creds " + customer}, s.whoHad(theirs.Data.Username, "audit.log"))

		// Older servers do not name the mount.
		s.bash(s.dir, "jq -c 'del(.request.mount_point)' audit.log >older.log")
		for _, log := range []string{"audit.log", "older.log"} {
			require.Equal(s.t, []string{"issued token " + mount + " backup-reader " + s.sim.AccountID()}, s.whoHad(own.Data.Username, log))
		}
	})
}

func TestEachReasonForFindingNobodyHasItsOwnMessage(t *testing.T) {
	withAuditLog(t, func(s *stage) {
		s.vault("audit", "enable", "-path=other", "file", "file_path="+filepath.Join(s.dir, "other.log"))
		name := s.read(readerCreds).Data.Username
		s.bash(s.dir, "gzip <audit.log | head -c 100 >cut.gz")
		for _, c := range []struct {
			who    *stage
			args   []string
			status int
			cause  string
		}{
			{s, []string{"file", name + "x", "audit.log"}, 1, "no match"},
			{s, []string{"other", name, "audit.log"}, 2, "audit.log was not written by the audit device other"},
			{s, []string{"file", name, "audit.log", "other.log"}, 2, "other.log was not written by the audit device file"},
			{s, []string{"none", name, "audit.log"}, 2, "the server has no audit device none"},
			{s.as("auditor"), []string{"file", name, "audit.log"}, 2, "this token needs update on sys/audit-hash/file"},
			{s, []string{"file", name, "none.log"}, 2, "none.log is not a file"},
			{s, []string{"file", name, "cut.gz"}, 2, "cut.gz could not be read to its end"},
		} {
			_, err := c.who.askWhoHad(c.args...)
			var exit *exec.ExitError
			require.ErrorAs(s.t, err, &exit, "%s", c.args)
			require.ErrorContains(s.t, err, c.cause)
			require.Equal(s.t, c.status, exit.ExitCode(), c.cause)
			require.Equal(s.t, c.status == 1, strings.Contains(err.Error(), "no match"), err)
		}
	})
}
