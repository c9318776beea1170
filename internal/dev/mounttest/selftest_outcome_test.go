package mounttest

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

func (w *world) selftest(fields data) (report selftestReply, warnings []string) {
	w.t.Helper()
	r := w.write("selftest", fields)
	return as[selftestReply](w, r), strings.FieldsFunc(r.warnings, func(c rune) bool { return c == '\n' })
}

// issuesAndEnds reads a token from a role and revokes it. It reports whether that was all as the role says.
func (w *world) issuesAndEnds(role, acl, account string) bool {
	issued := w.tryRead("creds/"+role, nil)
	if !issued.ok() {
		return false
	}
	name := issued.text("username")
	time.Sleep(2 * time.Minute)
	token := w.token(name)
	asAsked := token.ACL == acl && !token.Primary && token.Lifetime != "" && w.signsInTo(issued.credentials()) == account
	revoked := w.send(&logical.Request{Operation: logical.RevokeOperation, Secret: issued.secret})
	return asAsked && revoked.ok() && !w.exists(name)
}

func (w *world) signsInTo(c keepitsim.Credentials) string {
	transport := keepitapi.NewTransport(keepitapi.Settings{BaseURL: testHost, HTTP: w.sim.Transport(), Timeout: time.Minute})
	account, _ := transport.Client(keepitapi.Credentials{Username: c.Name, Password: c.Password}).WhoAmI(context.Background())
	return account
}

func TestTheOutcomeAgreesWithARealIssueAndRevocation(t *testing.T) {
	try := func(name string, s switches, inSubaccount bool, readBack string) {
		t.Run(name, func(t *testing.T) {
			inWorld(t, s, func(w *world) {
				w.configure(w.sim.Root(), data{"read_back": readBack})
				account := w.sim.AccountID()
				if inSubaccount {
					account = w.sim.AddSubaccount()
				}
				w.sim.AddConnector(account, "Microsoft 365")
				r := w.write("selftest", data{"account_id": account})
				report := as[selftestReply](w, r)
				require.Equal(w.t, r.text("verdict") == "pass", report.Outcome == "ready")
				require.Regexp(w.t, `^[A-Z][^.]+\.$`, report.NextStep, "it is one sentence")
				require.LessOrEqual(w.t, strings.Count(r.warnings, "\n"), 5, r.warnings)
				if report.Outcome == "limited" {
					for _, name := range report.Failed {
						require.Contains(w.t, report.Conclusion, name)
					}
				}

				w.write("roles/real", data{"acl": r.text("acl"), "lifetime": "1h", "account_id": account})
				require.Equal(w.t, report.Outcome != "unusable", w.issuesAndEnds("real", r.text("acl"), account), report.Conclusion)
			})
		})
	}
	for name, s := range everySwitch() {
		try(name, s, false, "enforce")
		if strings.Contains(name, "List") || strings.HasPrefix(name, "Odd") {
			try(name+" under strict", s, false, "strict")
		}
		if strings.Contains(name, "Subaccount") || strings.Contains(name, "Partner") || s.TokensSignInToCreator || s.RememberSignIns > 0 {
			try(name+" in a subaccount", s, true, "enforce")
		}
	}
}

func TestTheOutcomeTellsALimitFromAnAccountThatIssuesNothing(t *testing.T) {
	for s, want := range map[switches]struct {
		conclusion, nextStep string
		warnings             int
	}{
		{}:                            {"ready: Everything works.", "read_back=strict", 0},
		{NoAssignedCredentials: true}: {"These do not work:\n  - roles with credential_mode=assigned", "read_back=strict", 1},
		{ListHidesACL: true}:          {"These could not be checked:\n  - the read-back", "do not set read_back=strict", 1},
		{IgnoreACL: true}:             {"unusable: Keepit makes tokens that are wider", "Do not use the engine", 1},
		{OnlyLoginCreates: true}:      {"unusable: Keepit creates no working token", "Use a Keepit login", 3},
		{NoUpdate: true}:              {"  - static roles (password_change)", "read_back=strict", 3},
	} {
		inMount(t, s, func(w *world) {
			w.sim.AddConnector("", "Microsoft 365")
			report, warnings := w.selftest(nil)
			require.Contains(w.t, report.Conclusion, want.conclusion)
			require.Contains(w.t, report.NextStep, want.nextStep)
			require.Len(w.t, warnings, want.warnings)
		})
	}
}

func TestSelftestUsesAssignedCredentialsWhereKeepitMakesNone(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.AddConnector("", "Microsoft 365")
		w.sim.Inject(func(c keepitsim.Call) (f keepitsim.Fault) {
			if c.Op == keepitsim.OpCreate && strings.Contains(c.Body, "sessionkey") {
				f = keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadRequest}
			}
			return f
		})
		report, warnings := w.selftest(nil)
		require.Len(w.t, warnings, 1)
		require.Equal(w.t, "limited", report.Outcome)
		require.Contains(w.t, report.NextStep, "credential_mode=assigned")
	})
}

func TestSelftestSaysOnceHowLongKeepitRemembersASignIn(t *testing.T) {
	for s, words := range map[switches]string{
		{RememberSignIns: 9 * time.Second}:                           `a deleted token went on working for up to (9|10)s, and an old password went`,
		{RememberSignIns: 5 * time.Minute}:                           `a deleted token still worked after \d\ds.*an old password still worked`,
		{RememberSignIns: 5 * time.Minute, RememberPastLimits: true}: `a deleted token still worked after`,
	} {
		inMount(t, s, func(w *world) {
			w.sim.AddConnector("", "Microsoft 365")
			report, warnings := w.selftest(nil)
			require.Len(w.t, warnings, 1)
			require.Regexp(w.t, "^ends_at_once: fail: "+words, warnings[0])
			require.Equal(w.t, "limited", report.Outcome)
			require.Empty(w.t, w.marked())
		})
	}
}

func TestARememberedSignInDoesNotMakeRotationKillTheRootAndItsLeases(t *testing.T) {
	inMount(t, switches{RememberSignIns: 5 * time.Minute, CascadeDelete: true}, func(w *world) {
		leased := w.issue(readerPath, nil)
		report, _ := w.selftest(nil)
		require.Contains(w.t, report.Failed, "no_cascade")
		require.Equal(w.t, "in_place", w.write("config/rotate-root", nil).text("method"))
		require.True(w.t, w.exists(leased.name()))
	})
}

func TestTheRootIsReplacedWithinTheCLIsMinuteAtThreeSecondsACall(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.useExpiringRoot(nil)
		w.sim.SetLatency(3 * time.Second)
		started := time.Now()
		require.Equal(w.t, "replace", w.write("config/rotate-root", nil).text("method"))
		require.Less(w.t, time.Since(started), time.Minute)
	})
}

func TestSelftestMakesTokensWithAPartnersRoleOnlyInThePartnersAccount(t *testing.T) {
	for _, s := range []switches{{PartnerRoot: true}, {PartnerRoot: true, PartnerRolesOnly: true}} {
		inWorld(t, s, func(w *world) {
			w.configure(w.sim.Root(), nil)
			customer := w.sim.AddSubaccount()
			w.sim.AddConnector(customer, "Microsoft 365")
			report, warnings := w.selftest(data{"account_id": customer})
			require.Empty(w.t, warnings)
			require.Equal(w.t, "ready", report.Outcome)

			s.TokensSignInToCreator = true
			w.sim.SetSwitches(s)
			report, _ = w.selftest(data{"account_id": customer})
			require.Contains(w.t, report.Failed, "account_applied")
			require.Equal(w.t, "unusable", report.Outcome)
		})
	}
}

func TestSelftestBlamesOnlyTheCheckThatASwitchBreaks(t *testing.T) {
	for _, c := range []struct {
		switches
		latency time.Duration
		failed  []string
	}{
		{switches{UpdateRestartsLifetime: true}, time.Second, []string{"update_keeps_start"}},
		{switches{UpdateRestartsLifetime: true, Lag: 4 * time.Second}, 0, []string{"known_at_once", "update_keeps_start"}},
		{switches{SlidingLifetime: true, Lag: 3 * time.Second}, 0, []string{"known_at_once", "lifetime_fixed"}},
		{switches{RememberSignIns: time.Hour, RememberPastLimits: true, ListKeepsExpired: true}, 0, []string{"ends_at_once"}},
		{switches{}, 2 * time.Second, nil},
		{switches{}, 3 * time.Second, nil},
	} {
		inMount(t, c.switches, func(w *world) {
			w.sim.SetLatency(c.latency)
			report, warnings := w.selftest(nil)
			require.ElementsMatch(w.t, c.failed, report.Failed, warnings)
			require.Contains(w.t, report.Unknown, "connector_access", "there is no connector to try")
			require.Equal(w.t, "limited", report.Outcome)
		})
	}
}

func TestASelftestThatTheRateLimitStarvesFailsNoCheckAndIsNotRemembered(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rate_limit": 1})
		report, warnings := w.selftest(nil)
		require.Empty(w.t, report.Failed, warnings)
		require.Equal(w.t, "limited", report.Outcome)
		require.LessOrEqual(w.t, len(warnings), 3, warnings)
		w.pass(settling)

		w.restart()
		w.write("config", data{"rate_limit": 0.1})
		w.refused(w.tryWrite("selftest", nil), http.StatusTooManyRequests, "says nothing of the account")
		w.refused(w.try(logical.ListOperation, "selftest/", nil), http.StatusBadRequest, "write to selftest first")
		w.write("config", data{"rate_limit": 0})
		w.pass(settling)
		require.Empty(w.t, w.read("status").warnings)
		require.Empty(w.t, w.marked())
	})
}

func TestAReadOnlySelftestSendsOnlyGETs(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		report, warnings := w.selftest(data{"read_only": true})
		require.ElementsMatch(w.t, selftest.ReadOnlyChecks(), report.Passed)
		require.Empty(w.t, report.Outcome)
		require.Len(w.t, warnings, 1)
		require.Zero(w.t, w.sim.Calls(keepitsim.OpCreate)+w.sim.Calls(keepitsim.OpUpdate)+w.sim.Calls(keepitsim.OpDelete))
	})
}
