package acceptance

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const incidentsPage = "docs/operators/incidents.md"

// withResponder runs a test with the stage of someone who has just the rights that the page names.
func withResponder(t *testing.T, test func(s, responder *stage)) {
	t.Helper()
	needs(t, "jq")
	withMount(t, func(s *stage) {
		policy := textOf(s.t, inProject(s.t, "examples/policies/operator.hcl")) +
			blockUnder(s.t, inProject(s.t, incidentsPage), "A person leaves", "hcl")
		test(s, s.under("responder", s.file("responder.hcl", policy)))
	})
}

func (s *stage) incidentSteps(heading string) []string {
	s.t.Helper()
	return blocksUnder(s.t, inProject(s.t, incidentsPage), heading, "sh")
}

// respond runs commands of the page with these variables set.
func (s *stage) respond(commands string, variables ...string) (string, error) {
	command := s.command(s.dir, "bash", "-euo", "pipefail", "-c", commands)
	command.Env = append(command.Env, variables...)
	return outputOf(command)
}

// addStatic makes a static role for a new token in an account, and returns what its holder has.
func (s *stage) addStatic(role, account string) keepitsim.Credentials {
	token := s.sim.AddToken(keepitsim.Token{Name: role + "@example.com", ACL: readerACL, Account: account})
	s.vault("write", "keepit/static-roles/"+role, "username="+token.Name, "account_id="+token.Account)
	return s.read("keepit/static-creds/" + role).credentials()
}

// closeBrowserSessions removes the one unmanaged token that a new simulator has.
func (s *stage) closeBrowserSessions() {
	for _, token := range s.sim.Tokens() {
		if token.Descr == "Browser session" {
			s.sim.RemoveToken(token.Name)
		}
	}
}

func TestIncidentOfAMisusedToken(t *testing.T) {
	withResponder(t, func(s, responder *stage) {
		s.assignAwkwardNames()
		nightly := s.asAppRole("nightly")
		misused, sibling, others := nightly.read(readerCreds), nightly.read(readerCreds), s.asAppRole("restore").read(readerCreds)
		steps := s.incidentSteps("A leased token is misused")

		shown := s.must(responder.respond(steps[0], "NAME="+misused.Data.Username))
		require.Regexp(s.t, `entity_aliases .*name:nightly`, shown)
		s.requireSignIn(misused.credentials(), "")
		s.requireSignIn(sibling.credentials(), readerACL)

		misused = nightly.read(readerCreds)
		s.must(responder.respond(steps[0]+steps[1], "NAME="+misused.Data.Username))
		require.Equal(s.t, []string{others.Data.Username}, s.madeByVault())

		// A Vault token without an entity leaves ENTITY empty, which must not end everyone's tokens.
		_, err := responder.respond(steps[0]+steps[1], "NAME="+s.read(readerCreds).Data.Username)
		require.ErrorContains(s.t, err, "Code: 400")
		s.must(responder.respond(s.incidentSteps("How revoke-tokens works")[0]))
		require.Equal(s.t, []string{others.Data.Username}, s.madeByVault())

		for name, cause := range map[string]string{s.addStatic("siem", "").Name: `static role "siem"`, s.sim.Root().Name: "root credential"} {
			_, err := responder.respond(steps[0], "NAME="+name)
			require.ErrorContains(s.t, err, cause)
		}
	})
}

func TestIncidentOfAPersonWhoLeaves(t *testing.T) {
	withResponder(t, func(s, responder *stage) {
		alice, bob := s.asPerson("alice"), s.asPerson("bob")
		entity := "identity/entity/id/" + alice.entityID()
		hers, his := alice.read(readerCreds), bob.read(readerCreds)
		s.withToken(alice.vault("token", "create", "-field=token")).read(readerCreds)
		steps := s.incidentSteps("A person leaves")[0]

		_, err := responder.respond(steps, "PERSON=alicia")
		require.ErrorContains(s.t, err, "No value found")
		require.Len(s.t, s.madeByVault(), 3)

		s.must(responder.respond(steps, "PERSON=alice"))
		require.Equal(s.t, []string{his.Data.Username}, s.madeByVault())
		alice.refused(http.StatusForbidden, "permission denied", "read", readerCreds)
		s.vault("lease", "revoke", "-sync", hers.ID)
		bob.vault("lease", "renew", his.ID)
		for _, field := range []string{"disabled=false", "policies=responder"} {
			responder.refused(http.StatusForbidden, "permission denied", "write", entity, field)
		}
	})
}

func TestIncidentOfACustomerWhoLeaves(t *testing.T) {
	slow(t)
	withResponder(t, func(s, responder *stage) {
		leaving, staying := s.sim.AddSubaccount(), s.sim.AddSubaccount()
		branch := s.sim.AddAccount(keepitsim.Account{Parent: leaving})
		s.vault("write", "keepit/roles/customer-reader", "acl=Audit", "allowed_account_ids=*", "account_required=true")
		s.vault("write", "keepit/roles/fixed", "acl=Audit", "account_id="+leaving)
		ended := []keepitsim.Credentials{
			s.read(customerCreds + leaving).credentials(), s.read(customerCreds + branch).credentials(),
			s.read("keepit/creds/fixed").credentials(), s.addStatic("leaving", leaving), s.addStatic("branch", branch),
		}
		kept := []keepitsim.Credentials{
			s.read(customerCreds + staying).credentials(), s.read(readerCreds).credentials(), s.addStatic("staying", staying),
		}
		steps := s.incidentSteps("A customer leaves")[0]

		// Pasted into a shell, the commands go on after one has failed.
		_, _ = responder.respond("set +e\n"+steps, "ACCOUNT=")
		require.Len(s.t, s.madeByVault(), 5)

		s.must(responder.respond(steps, "ACCOUNT="+leaving))
		for _, credentials := range ended {
			s.requireSignIn(credentials, "")
		}
		for _, credentials := range kept {
			s.requireSignIn(credentials, readerACL)
		}
		require.Equal(s.t, []string{"staying"}, decoded[[]string](s.t, s.vault("list", "-format=json", "keepit/static-roles")))
	})
}

func TestIncidentOfALeakedStaticPassword(t *testing.T) {
	slow(t)
	withResponder(t, func(s, responder *stage) {
		leaked := s.addStatic("siem", "")
		s.must(responder.respond(s.incidentSteps("A static password leaks")[0], "ROLE=siem"))
		s.requireSignIn(leaked, "")
		s.requireSignIn(s.read("keepit/static-creds/siem").credentials(), readerACL)
	})
}

func TestIncidentOfALeakedRootCredential(t *testing.T) {
	slow(t)
	withResponder(t, func(s, responder *stage) {
		customer, leaked := s.sim.AddSubaccount(), s.sim.Root()
		l := s.read(readerCreds)
		leased, _ := s.sim.Token(l.Data.Username)
		exposed := []keepitsim.Credentials{l.credentials(), s.addStatic("siem", ""), s.addStatic("theirs", customer)}
		// One of the tokens that the leaked credential made has the description of a leased one.
		made := []keepitsim.Token{
			s.sim.AddToken(keepitsim.Token{Name: "=made", ACL: "MasterAdmin", Account: customer, Parent: leaked.Name}),
			s.sim.AddToken(keepitsim.Token{Name: "lookalike", ACL: "MasterAdmin", Descr: leased.Descr, Parent: leaked.Name}),
		}
		s.closeBrowserSessions()
		steps := s.incidentSteps("The root credential leaks")

		s.must(responder.respond(steps[0]))
		s.requireSignIn(leaked, "")
		between, _ := s.sim.Token(s.field("keepit/config", "username"))

		listed := s.must(responder.respond(steps[1]))
		require.Equal(s.t, len(made), strings.Count(listed, "\n"), listed)
		for _, token := range made {
			require.Contains(s.t, listed, "\t"+token.Account+"/"+token.Name+"\tMasterAdmin\t")
			s.sim.RemoveToken(token.Name)
		}
		require.Empty(s.t, s.must(responder.respond(steps[1])))

		s.must(responder.respond(steps[2]))
		for _, credentials := range append(exposed, between.Credentials()) {
			s.requireSignIn(credentials, "")
		}
		for _, path := range []string{readerCreds, "keepit/static-creds/siem", "keepit/static-creds/theirs"} {
			s.requireSignIn(s.read(path).credentials(), readerACL)
		}
	})
}
