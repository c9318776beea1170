package mounttest

import (
	"encoding/json"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestStatusAnswersBeforeThereIsAConfig(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		require.Subset(w.t, w.read("status").data, data{"version": keepit.Version, "configured": false, "keepit_reachable": false, "root_kind": "unknown"})
	})
}

func TestStatusAnswersWhileKeepitHangs(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.useExpiringRoot(nil)
		w.write("roles/other", data{"acl": "Audit"})
		w.issue(readerPath, nil)
		w.issue(readerPath, nil)
		w.issue("creds/other", nil)
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		want := statusReply{
			Reachable: true, Accepted: true, RootKind: "api_token", RootExpires: "2000-01-01T03:00:00Z",
			Live: 3, ByRole: map[string]int{"reader": 2, "other": 1}, Owed: 1, Statics: w.status().Statics,
		}
		require.Equal(w.t, want, w.status())

		w.faults.always(opWhoAmI, faultNamed(keepitFaults, "times out"))
		w.restart()
		started := time.Now()
		want.Reachable, want.Accepted, want.KeepitError = false, false, "could not check the credentials at Keepit: no answer in time"
		require.Equal(w.t, want, w.status())
		require.Equal(w.t, connection.SideQuestion, time.Since(started))
	})
}

func TestStatusTellsARejectedRootFromAnOutage(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.RemoveToken(w.sim.Root().Name)
		s := w.status()
		require.Equal(w.t, []bool{true, false}, []bool{s.Reachable, s.Accepted})
		require.Contains(w.t, s.KeepitError, "HTTP 401")
	})
}

func (w *world) requireStatus(verdict, warning string) {
	w.t.Helper()
	creates := w.sim.Calls(keepitsim.OpCreate)
	r := w.read("status")
	require.Equal(w.t, verdict, r.text("verdict"), r.warnings)
	require.Contains(w.t, r.warnings, warning)
	require.Equal(w.t, creates, w.sim.Calls(keepitsim.OpCreate), "status made a token")
}

func TestStatusWaitsForASlowKeepit(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		w.sim.SetLatency(22 * time.Second)
		w.requireStatus("ok", "")

		// After a restart nothing is known of Keepit, and the first sign-in goes on for the next report.
		w.restart()
		w.requireStatus("warning", "slow or down")
		time.Sleep(30 * time.Second)
		w.requireStatus("ok", "")
	})
}

func TestStatusCallsAHangAnOutageOnceItIsOneAndNoLonger(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		w.sim.SetLatency(time.Hour)
		w.requireStatus("failing", "no answer in time")
		started := time.Now()
		w.requireStatus("failing", "no answer in time")
		require.Equal(w.t, connection.SideQuestion, time.Since(started))

		w.sim.SetLatency(0)
		w.requireStatus("ok", "")
	})
}

func TestStatusDoesNotBlameKeepitForAFullRateLimit(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rate_limit": 0.1})
		w.requireStatus("ok", "")
		var readers sync.WaitGroup
		for range 10 {
			readers.Go(func() { w.tryRead(readerPath, nil) })
		}
		synctest.Wait()
		w.requireStatus("warning", "Keepit was not asked")
		require.Subset(w.t, w.read("status").data, data{"keepit_checked": false, "keepit_reachable": true, "root_accepted": true})
		readers.Wait()
		w.write("config", data{"rate_limit": 0})
		w.pass(settling)
		w.requireStatus("ok", "")
	})
}

func TestStatusFailsWhileNothingCanBeIssued(t *testing.T) {
	for s, cause := range map[switches]string{{OnlyLoginCreates: true}: "only a login", {IgnoreACL: true}: "wider than"} {
		for _, path := range []string{readerPath, "selftest"} {
			inMount(t, s, func(w *world) {
				w.requireStatus("ok", "")
				meet := func() {
					w.tryWrite(path, nil)
					w.requireStatus("failing", cause)
				}
				meet()
				w.configure(w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin"}).Credentials(), nil)
				w.requireStatus("ok", "")

				meet()
				time.Sleep(time.Second)
				w.sim.SetSwitches(switches{})
				w.issue(readerPath, nil)
				w.requireStatus("ok", "")
			})
		}
	}
}

func TestStatusOnlyWarnsOfOneCustomerThatGetsNoToken(t *testing.T) {
	inMount(t, switches{NoSubaccountTokens: true}, func(w *world) {
		customer := w.sim.AddSubaccount()
		w.write("selftest", data{"account_id": customer})
		w.requireStatus("warning", "found account "+customer+" unusable")
		w.write("roles/customer", data{"acl": readerACL, "account_id": customer})
		w.tryRead("creds/customer", nil)
		w.requireStatus("warning", "the role customer issues no token in account "+customer)
	})
}

func TestStatusForgetsASelftestThatMetAnOutageAndTokensThatWentOutUnchecked(t *testing.T) {
	inMount(t, switches{NoListing: true}, func(w *world) {
		w.issue(readerPath, nil)
		w.requireStatus("warning", "1 token went out unchecked")
		w.sim.SetDown(true)
		report, warnings := w.selftest(nil)
		require.Equal(w.t, "unusable", report.Outcome)
		require.Len(w.t, warnings, 1)

		w.sim.SetDown(false)
		w.sim.SetSwitches(switches{})
		w.requireStatus("warning", "1 token went out unchecked")
		w.issue(readerPath, nil)
		w.requireStatus("ok", "")
	})
}

func TestStatusAndMetricsShowATokenInAnAccountOutOfReachUntilItExpires(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.sim.AddSubaccount()
		w.write("roles/customer", data{"acl": readerACL, "account_id": customer, "lifetime": "10m"})
		leased := w.issue("creds/customer", nil)
		w.sim.DeleteAccount(customer)
		w.must(w.revoke(leased))
		w.requireStatus("warning", "1 revoked token could not be deleted")
		require.Equal(w.t, json.Number("1"), w.read("status").data["tokens_out_of_reach"])
		require.Contains(w.t, w.scrape(), "\nkeepit_tokens_out_of_reach 1\n")

		w.pass(12 * time.Minute)
		w.requireStatus("ok", "")
		require.Contains(w.t, w.scrape(), "\nkeepit_tokens_out_of_reach 0\n")
	})
}
