package acceptance

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const customerCreds = "keepit/creds/customer-reader/"

// provider is a stage with a partner's root credential, two customers, and the role of docs/operators/providers.md.
type provider struct {
	*stage
	first, second string
}

func withProvider(t *testing.T, test func(*provider)) {
	t.Helper()
	withServer(t, func(s *stage) {
		s.sim.MakePartner(keepitsim.PartnerParent)
		s.mount("keepit")
		p := &provider{stage: s}
		p.first = s.sim.AddAccount(keepitsim.Account{FullName: "Administrator", Company: "Customer A"})
		p.second = s.sim.AddAccount(keepitsim.Account{FullName: "Administrator", Company: "Customer B"})
		require.NoError(s.t, os.Symlink(inProject(s.t, "examples"), s.dir+"/examples"))
		shown := p.followFor(p.first, "One role for all customers")
		require.Regexp(s.t, p.second+` +Customer B +Administrator +`+s.sim.AccountID(), shown)
		require.Regexp(s.t, `account_id +`+p.first, shown)
		test(p)
	})
}

func (p *provider) followFor(account, heading string) string {
	p.t.Helper()
	return p.bash(p.dir, "ACCOUNT="+account+"\n"+commandsUnder(p.t, inProject(p.t, "docs/operators/providers.md"), heading))
}

// signedInAs returns the stage of someone whose rights all come from an entity.
func (p *provider) signedInAs(entity string) *stage {
	accessor := p.field("sys/auth/token", "accessor")
	p.vault("write", "identity/entity-alias", "name="+entity, "mount_accessor="+accessor, "canonical_id="+p.field("identity/entity/name/"+entity, "id"))
	p.vault("write", "auth/token/roles/entities", "allowed_entity_aliases=*")
	someone := *p.stage
	someone.token = p.vault("token", "create", "-field=token", "-role=entities", "-policy=default", "-entity-alias="+entity)
	return &someone
}

func (p *provider) leasedIn(account string) (n int) {
	for _, name := range p.madeByVault() {
		if token, _ := p.sim.Token(name); token.Account == account {
			n++
		}
	}
	return n
}

func TestAProviderIsSetUpUnderAPartnersRole(t *testing.T) {
	slow(t)
	withServer(t, func(s *stage) {
		s.sim.MakePartner(keepitsim.MSPPartner)
		p := &provider{stage: s, first: s.sim.AddSubaccount()}
		s.sim.AddConnector(p.first, "Mail")
		require.NoError(s.t, s.server.Mount(s.t.Context(), plugin, "keepit"))
		shown := p.followFor(p.first, "A provider's root credential")
		require.Regexp(s.t, `(?m)^verdict +pass`, shown)
		require.Regexp(s.t, `(?m)^passed .*account_applied`, shown)
		require.Equal(s.t, keepitsim.MSPPartner, s.field("keepit/status", "root_acl"))
		s.requireSignIn(s.sim.Root(), "")

		p.followFor(p.first, "One role for all customers")
		s.requireSignIn(s.read(customerCreds+p.first).credentials(), readerACL)
	})
}

func TestOnePolicyKeepsEachCustomerToTheirOwnAccount(t *testing.T) {
	slow(t)
	withProvider(t, func(p *provider) {
		p.followFor(p.first, "A policy for every customer")
		customer := p.signedInAs("customer-a")
		own, others := customer.read(customerCreds+p.first), p.read(customerCreds+p.second)
		token, _ := p.sim.Token(own.Data.Username)
		require.Equal(p.t, p.first, token.Account)
		require.True(p.t, strings.HasSuffix(token.Descr, " for customer-a"), token.Descr)

		for _, command := range []string{
			"read " + customerCreds + p.second, "read " + customerCreds + p.sim.AccountID(), "read keepit/creds/customer-reader",
			"list keepit/accounts", "lease revoke -sync " + others.ID, "write sys/leases/revoke/" + own.ID + " lease_id=" + others.ID,
		} {
			customer.refused(http.StatusForbidden, "permission denied", strings.Fields(command)...)
		}
		customer.refused(http.StatusBadRequest, "account_id", "read", customerCreds+p.first, "account_id="+p.second)
		customer.vault("lease", "renew", own.ID)
		customer.vault("lease", "revoke", "-sync", own.ID)
		p.requireSignIn(own.credentials(), "")

		creates := p.sim.Calls(keepitsim.OpCreate)
		for _, metadata := range []string{"other=value", "keepit_account="} {
			p.vault("write", "identity/entity/name/customer-a", "metadata="+metadata)
			for _, path := range []string{customerCreds + p.first, customerCreds, "keepit/creds/customer-reader"} {
				status, _ := customer.overHTTP(http.MethodGet, path, "")
				require.Contains(p.t, []int{http.StatusBadRequest, http.StatusForbidden}, status, "%s with %s", path, metadata)
			}
		}
		require.Equal(p.t, creates, p.sim.Calls(keepitsim.OpCreate))
	})
}

func TestAWildcardInAnEntitysAccountOpensEveryCustomerInVault1(t *testing.T) {
	withProvider(t, func(p *provider) {
		p.followFor(p.first, "A policy for every customer")
		customer := p.signedInAs("customer-a")
		for _, wildcard := range []string{"*", "+"} {
			p.vault("write", "identity/entity/name/customer-a", "metadata=keepit_account="+wildcard)
			if strings.HasPrefix(p.server.Program.Version, "v1.") {
				customer.read(customerCreds + p.second)
			} else {
				customer.refused(http.StatusForbidden, "permission denied", "read", customerCreds+p.second)
			}
		}
	})
}

func TestNoSpellingGetsPastTheDenialOfACustomer(t *testing.T) {
	withProvider(t, func(p *provider) {
		id := p.second
		policy := strings.ReplaceAll(blockUnder(p.t, inProject(p.t, "docs/operators/providers.md"), "Denying one customer", "hcl"), "<account id>", id)
		// The wider grant leaves it to the engine to refuse other spellings of the role.
		staff := p.under("staff", p.file("staff.hcl", policy+`path "keepit/creds/*" { capabilities = ["read", "update"] }`))
		staff.read(customerCreds + p.first)
		staff.refused(http.StatusForbidden, "permission denied", "read", customerCreds+id)

		creates := p.sim.Calls(keepitsim.OpCreate)
		refuse := func(method, path, body string) {
			status, answer := staff.overHTTP(method, path, body)
			require.True(p.t, status >= 400 && status < 500, "%s %s %s: %d %s", method, path, body, status, answer)
		}
		escaped := fmt.Sprintf("%%%02x%s", id[0], id[1:])
		paths := []string{"Customer-Reader/" + id, "customer-reader%20/" + id, "customer-reader%2F" + id, "customer-reader%252F" + id, "/customer-reader/" + id}
		for _, account := range []string{
			strings.ToUpper(id), escaped, strings.Replace(escaped, "%", "%25", 1), strings.ReplaceAll(id, "-", ""), id[:len(id)-1], "*",
			"/" + id, "./" + id, "%2E/" + id, "%20" + id, p.first + "/../" + id, p.first + "/%2E%2E/" + id, p.first + "/" + id, p.first + "," + id,
			id + "/", id + "//", id + "/.", id + "%2F", id + ".", id + "%20", id + "%0A", id + "%09", id + "%00", id + "%3F", id + "%23", id + ";", id + "%E2%80%8B",
		} {
			paths = append(paths, "customer-reader/"+account)
		}
		for _, path := range paths {
			refuse(http.MethodGet, "keepit/creds/"+path, "")
			refuse(http.MethodPost, "keepit/creds/"+path, "{}")
		}
		for _, path := range []string{customerCreds + p.first, "keepit/creds/customer-reader", readerCreds} {
			for _, field := range [][2]string{{"account_id", id}, {"Account_ID", id}, {"account-id", id}, {"account", id}, {"name", "customer-reader/" + id}} {
				refuse(http.MethodGet, path+"?"+field[0]+"="+field[1], "")
				refuse(http.MethodPost, path, fmt.Sprintf("{%q: %q}", field[0], field[1]))
			}
		}
		require.Equal(p.t, creates, p.sim.Calls(keepitsim.OpCreate))

		// The server drops these two, and the path decides.
		staff.overHTTP(http.MethodPost, customerCreds+p.first+"?account_id="+id, "{}")
		staff.overHTTP(http.MethodGet, customerCreds+p.first, fmt.Sprintf(`{"account_id": %q}`, id))
		require.Zero(p.t, p.leasedIn(id))
	})
}

func TestWhatTheDocsWarnOfGetsPastALoosePolicy(t *testing.T) {
	withProvider(t, func(p *provider) {
		staff := p.under("loose", p.file("loose.hcl", fmt.Sprintf(`
			path "keepit/creds/customer-reader*" { capabilities = ["read"] }
			path "keepit/creds/+/%s" { capabilities = ["deny"] }`, p.second)))
		staff.read(customerCreds + p.second)
		staff.refused(http.StatusBadRequest, "account_required", "read", "keepit/creds/customer-reader")
		p.vault("write", "keepit/roles/customer-reader", "account_required=false")
		require.Contains(p.t, p.vault("write", "-format=json", "keepit/roles/customer-reader", "allowed_account_ids=*"), "account_required")
		staff.read("keepit/creds/customer-reader")
		require.Equal(p.t, []int{1, 1}, []int{p.leasedIn(p.second), p.leasedIn(p.sim.AccountID())})

		p.vault("write", "keepit/roles/customer-reader", "account_id="+p.first)
		staff.refused(http.StatusBadRequest, "creds/customer-reader/"+p.first, "read", "keepit/creds/customer-reader")
	})
}

func TestCuttingOffACustomerLeavesTheOthersAlone(t *testing.T) {
	slow(t)
	withProvider(t, func(p *provider) {
		cut, kept := p.read(customerCreds+p.first), p.read(customerCreds+p.second)
		p.vault("write", "keepit/roles/customer-reader", "allowed_account_ids="+p.second)
		p.refused(http.StatusBadRequest, "does not allow", "read", customerCreds+p.first)
		p.refused(http.StatusBadRequest, "another account", "lease", "renew", cut.ID)
		p.answersWith(http.StatusOK, cut.Data.TokenID, "LIST", "keepit/tokens?account_id="+p.first, nil)

		// No prefix of a lease's id names the customer for these two.
		branch := p.sim.AddAccount(keepitsim.Account{Parent: p.first})
		for role, account := range map[string]string{"fixed": p.first, "branch": branch} {
			p.vault("write", "keepit/roles/"+role, "acl=Audit", "account_id="+account)
			p.read("keepit/creds/" + role)
		}
		require.Equal(p.t, []int{3, 1}, []int{p.leasedIn(p.first), p.leasedIn(branch)})
		p.followFor(p.first, "Cutting off a customer")
		require.Equal(p.t, []int{0, 0}, []int{p.leasedIn(p.first), p.leasedIn(branch)})
		p.answersWith(http.StatusNotFound, "", "LIST", "keepit/tokens?account_id="+p.first, nil)
		p.vault("lease", "renew", kept.ID)
		p.requireSignIn(kept.credentials(), readerACL)
		require.Regexp(p.t, `(?s)accounts +\[`+p.first+`\].*verdict +clean`, p.followFor(p.first, "Tidy"))
	})
}

func TestAnUnmanagedTokenIsFoundAndAdoptedWithoutBreakingItsHolder(t *testing.T) {
	slow(t)
	withProvider(t, func(p *provider) {
		const list = "Tokens that Vault does not manage"
		p.sim.AddToken(keepitsim.Token{Name: "script", Descr: "Nightly report", ACL: "BackupAdmin"})
		siem := p.sim.AddToken(keepitsim.Token{Name: "siem@a.example", Account: p.first})
		l := p.read(readerCreds)
		shown := p.followFor(p.first, list)
		require.Regexp(p.t, `script +BackupAdmin .* Nightly report +never`, shown)
		require.Contains(p.t, shown, `"`+siem.Name+`"`)
		require.Contains(p.t, shown, `"`+p.first+"/"+siem.Name+`"`)
		require.Contains(p.t, shown, `"`+p.sim.AccountID()+`/script"`)
		require.NotContains(p.t, shown, l.Data.TokenID)

		p.file("password.txt", siem.Password+"\n")
		p.followFor(p.first, "Adopting a token")
		require.Equal(p.t, siem.Credentials(), p.read("keepit/static-creds/customer-siem").credentials())
		p.requireSignIn(siem.Credentials(), "Audit")
		p.answersWith(http.StatusNotFound, "", "LIST", "keepit/unmanaged?account_id="+p.first, nil)
		require.NotContains(p.t, p.vault("read", "keepit/static-roles/customer-siem"), siem.Password)

		p.vault("write", "-f", "keepit/rotate-role/customer-siem")
		p.followFor(p.first, "Adopting a token")
		p.requireSignIn(siem.Credentials(), "")
		p.requireSignIn(p.read("keepit/static-creds/customer-siem").credentials(), "Audit")
	})
}

func TestTheServersTimerRotatesAnAdoptedTokenOnItsSchedule(t *testing.T) {
	slow(t)
	withMount(t, func(s *stage) {
		siem := s.sim.AddToken(keepitsim.Token{Name: "siem@example.com"})
		due := time.Now().UTC().Add(10 * time.Second).Truncate(time.Minute).Add(time.Minute)
		s.file("password.txt", siem.Password)
		s.vault("write", "keepit/static-roles/siem", "username="+siem.Name, "password=@password.txt", "skip_import_rotation=true",
			fmt.Sprintf("rotation_schedule=%d %d * * *", due.Minute(), due.Hour()), "rotation_window=5m")

		s.eventually(3*patience, "the password changes", func() bool { return !s.sim.Accepts(siem.Credentials()) })
		require.WithinRange(s.t, time.Now(), due, due.Add(70*time.Second))
		s.requireSignIn(s.read("keepit/static-creds/siem").credentials(), "Audit")
		require.InDelta(s.t, time.Until(due.Add(24*time.Hour)).Seconds(), decoded[float64](s.t, s.field("keepit/static-creds/siem", "ttl")), 10)
	})
}
