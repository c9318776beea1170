package acceptance

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// as returns the stage of someone who has one of the example policies.
func (s *stage) as(policy string) *stage {
	return s.under(policy, inProject(s.t, "examples/policies/"+policy+".hcl"))
}

func (s *stage) under(policy, file string) *stage {
	s.vault("policy", "write", policy, file)
	someone := *s
	someone.token = s.vault("token", "create", "-field=token", "-policy="+policy, "-display-name="+policy)
	return &someone
}

func (s *stage) addSIEM(period string) {
	token := s.sim.AddToken(keepitsim.Token{Name: "siem@example.com", ACL: "Audit"})
	s.vault("write", "keepit/static-roles/siem", "username="+token.Name, "rotation_period="+period)
}

func TestEachPolicyAllowsItsJobAndDeniesTheRest(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		s.addSIEM("24h")
		s.vault("write", "keepit/roles/admin", "acl=MasterAdmin")
		reader, admin, traced := s.read(readerCreds), s.read("keepit/creds/admin"), s.read(readerCreds)
		customer := s.sim.AddSubaccount()
		s.sim.RemoveToken(s.read(readerCreds).Data.Username) // A finding for tidy to list.
		people := map[string]*stage{}
		for _, policy := range []string{"consumer", "role-author", "operator", "auditor"} {
			people[policy] = s.as(policy)
		}

		for _, c := range []struct{ command, allowedTo string }{
			{"read " + readerCreds, "consumer"},
			{"write " + readerCreds + " ttl=1m", "consumer"},
			{"read keepit/static-creds/siem", "consumer"},
			{"token create -ttl=1m", "consumer"},
			{"token create -metadata=username=another", ""},
			{"read keepit/creds/admin", ""},
			{"read " + readerCreds + "/" + customer, ""},
			{"lease revoke -sync " + reader.ID, "consumer"},
			{"lease revoke -sync " + admin.ID, ""},
			{"write sys/leases/revoke/" + reader.ID + " lease_id=" + admin.ID, ""},

			{"list keepit/roles", "role-author operator auditor"},
			{"read keepit/roles/admin", "operator auditor"},
			{"write keepit/roles/team-a acl=Audit ttl=1h max_tokens=5", "role-author"},
			{"patch keepit/roles/team-a acl=LimitedSupport", "role-author"},
			{"write keepit/roles/team-a acl=MasterAdmin", ""},
			{"write keepit/roles/team-a acl=masteradmin", ""},
			{"patch keepit/roles/team-a acl=MasterAdmin", ""},
			{"write keepit/roles/team-a allowed_acls=MasterAdmin", ""},
			{"write keepit/roles/team-a allowed_account_ids=*", ""},
			{"patch keepit/roles/team-a account_id=" + customer, ""},
			{"write keepit/roles/team-a connectors=all", ""},
			{"write keepit/roles/admin lifetime=30d", ""},
			{"read keepit/creds/team-a", ""},
			{"delete keepit/roles/team-a", "role-author"},

			{"read keepit/config", "operator auditor"},
			{"read keepit/status", "operator auditor"},
			{"list keepit/static-roles", "operator auditor"},
			{"list keepit/tokens", "operator auditor"},
			{"read keepit/tokens/" + traced.Data.TokenID, "operator auditor"},
			{"delete keepit/tokens/" + traced.Data.TokenID, "operator"},
			{"write keepit/revoke-tokens role=backup-reader dry_run=true", "operator"},
			{"write keepit/config rate_limit=100", "operator"},
			{"delete keepit/config", ""},
			{"write -f keepit/config/rotate-root", "operator"},
			{"write keepit/static-roles/siem rotation_period=12h", "operator"},
			{"write -f keepit/rotate-role/siem", "operator"},
			{"write keepit/tidy safety_buffer=0", "operator"},
			{"write -f keepit/selftest", "operator"},
			{"list keepit/status", "operator auditor"},
			{"list keepit/tidy", "operator auditor"},
			{"list keepit/selftest", "operator auditor"},
			{"list keepit/accounts", "operator auditor"},
			{"list keepit/unmanaged", "operator auditor"},
			{"read -format=raw keepit/metrics", "operator auditor"},
			{"delete keepit/config teardown=true", ""},
			{"lease revoke -prefix keepit/creds/backup-reader", "operator"},
		} {
			for policy, person := range people {
				if args := strings.Fields(c.command); slices.Contains(strings.Fields(c.allowedTo), policy) {
					person.vault(args...)
				} else {
					person.refused(http.StatusForbidden, "permission denied", args...)
				}
			}
		}
		s.requireSignIn(admin.credentials(), "MasterAdmin")
	})
}

func TestAnAuthorOfStaticRolesReachesNoCustomerAndNoAdmin(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		const role = "keepit/static-roles/team-siem"
		author, customer := s.as("static-role-author"), s.sim.AddSubaccount()
		own := s.sim.AddToken(keepitsim.Token{Name: "own"})
		theirs := s.sim.AddToken(keepitsim.Token{Name: "theirs", Account: customer})
		admin := s.sim.AddToken(keepitsim.Token{Name: "admin", ACL: "MasterAdmin"})
		s.bash(s.dir, commandsUnder(s.t, inProject(s.t, "docs/operators/policies.md"), "Limiting static roles"))

		for _, field := range []string{"account_id", "Account_ID", "account-id"} {
			author.refused(http.StatusForbidden, "permission denied", "write", role, "username=theirs", field+"="+customer)
		}
		author.refused(http.StatusBadRequest, "theirs", "write", role, "username=theirs")
		author.refused(http.StatusBadRequest, "allowed_static_acls", "write", role, "username=admin")
		s.requireSignIn(theirs.Credentials(), "Audit")
		s.requireSignIn(admin.Credentials(), "MasterAdmin")

		author.vault("write", role, "username=own", "rotation_period=24h", "disable_automated_rotation=true")
		author.vault("write", "-f", "keepit/rotate-role/team-siem")
		s.requireSignIn(own.Credentials(), "")
		for _, command := range []string{"read keepit/static-creds/team-siem", "write keepit/static-roles/other username=own", "patch " + role + " account_id=" + customer} {
			author.refused(http.StatusForbidden, "permission denied", strings.Fields(command)...)
		}
	})
}

func TestDeniedParametersIsNotEnoughAndTheMountsAllowedACLsIs(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		author := s.under("denying", s.file("denying.hcl", `path "keepit/roles/*" {
			capabilities = ["create", "update"]
			denied_parameters = { "acl" = ["MasterAdmin"] }
		}`))
		author.refused(http.StatusForbidden, "permission denied", "write", "keepit/roles/wide", "acl=MasterAdmin")
		author.vault("write", "keepit/roles/wide", "acl=master admin")
		s.requireSignIn(s.read("keepit/creds/wide").credentials(), "MasterAdmin")

		s.bash(s.dir, commandsUnder(s.t, inProject(s.t, "docs/operators/policies.md"), "Limiting acl"))
		author.refused(http.StatusBadRequest, "allowed_acls", "write", "keepit/roles/wider", "acl=master admin")
		s.refused(http.StatusBadRequest, "allowed_acls", "read", "keepit/creds/wide")
		s.requireSignIn(s.read(readerCreds).credentials(), readerACL)
	})
}

func TestTheAuditLogHoldsNoClearPassword(t *testing.T) {
	withServer(t, func(s *stage) {
		log := filepath.Join(s.dir, "audit.log")
		s.vault("audit", "enable", "file", "file_path="+log)
		s.mount("keepit")
		s.bash(s.dir, commandsUnder(s.t, inProject(s.t, "docs/operators/policies.md"), "The audit log"))
		l := s.read(readerCreds)
		s.vault("lease", "renew", l.ID)
		s.addSIEM("1h")
		s.read("keepit/static-creds/siem")
		s.vault("write", "-f", "keepit/config/rotate-root")
		require.Contains(s.t, s.vault("write", "-format=json", "keepit/config", "@config.json"), "rotated this password away")
		// Errors are logged in clear, and this one repeats the root's password and the new token's.
		s.vault("write", readerRole, "credential_mode=assigned")
		s.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Echo})
		s.refused(http.StatusBadGateway, "HTTP 400", "read", readerCreds)

		s.requireNoPasswordIn(log)
		content, err := os.ReadFile(log)
		require.NoError(s.t, err)
		require.Contains(s.t, string(content), `"token_id":"`+l.Data.TokenID+`"`)
	})
}
