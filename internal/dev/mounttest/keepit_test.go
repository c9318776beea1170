package mounttest

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These tests are about what Keepit's documents and clients say that it does, or may do.

const lag = 3 * time.Second

func TestAnOrdinaryAccountsRolesAreSpeltAsPeopleWriteThem(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for typed, want := range map[string]string{
			"backup_admin": "BackupAdmin", "Master Administrator": "MasterAdmin", "SSO admin": "SsoAdmin", "limited-support": "LimitedSupport", "audit": "Audit",
		} {
			w.write("roles/r", data{"acl": typed})
			require.Equal(w.t, want, w.token(w.issue("creds/r", nil).name()).ACL)
		}
		w.refused(w.tryWrite("roles/r", data{"acl": partnersACL}), http.StatusBadRequest, "no role", "Audit")
		require.Equal(w.t, "Audit", w.write("selftest", nil).text("acl"))
	})
}

func TestASuffixOnAListedACLIsNoPartOfTheRole(t *testing.T) {
	inMount(t, switches{ListACLSuffix: true}, func(w *world) {
		w.sim.AddConnector("", "Microsoft 365")
		require.Empty(w.t, w.issue(readerPath, nil).warnings)
		require.Equal(w.t, "replace", w.write(rotateRootPath, nil).text("method"))

		// Release v0.1.0 stored the suffix.
		entries := w.snapshot()
		entries["config"] = strings.Replace(entries["config"], `"acl":"MasterAdmin"`, `"acl":"MasterAdmin:more"`, 1)
		w.restore(entries)
		require.Equal(w.t, "MasterAdmin", w.read("status").text("root_acl"))
		require.Empty(w.t, w.write("selftest", nil).warnings)
	})
}

func TestRightsInEffectAreReadBack(t *testing.T) {
	for name, c := range map[string]struct {
		switches
		cause string
	}{
		"by the role list":            {cause: "rights that " + readerACL + " lacks"},
		"with no acl listed as asked": {switches{ListACLSuffix: true}, "rights that"},
		"without a role list":         {switches{NoRoleList: true}, "eacl is the root's"},
		"without the roles' rights":   {switches{RoleListHidesRights: true}, "eacl is the root's"},
		"with odd roles' rights":      {switches{OddRoleRights: true}, "eacl is the root's"},
		"with no eacl":                {switches: switches{ListHidesEACL: true}},
		"with an odd eacl":            {switches: switches{OddEACL: true}},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, c.switches, func(w *world) {
				w.write("roles/sub", data{"acl": readerACL, "lifetime": "1h", "account_id": w.sim.AddSubaccount()})
				w.write("roles/admin", data{"acl": "MasterAdmin", "lifetime": "1h"})
				for _, path := range []string{"creds/sub", readerPath, "creds/admin"} {
					require.Empty(w.t, w.issue(path, nil).warnings)
				}
				w.restart()
				c.RightsOfCreator = true
				w.sim.SetSwitches(c.switches)
				for _, path := range []string{"creds/sub", readerPath} {
					if c.cause == "" {
						require.Empty(w.t, w.issue(path, nil).warnings)
					} else {
						w.refused(w.tryRead(path, nil), http.StatusBadGateway, "wider than its role", c.cause)
					}
				}
				w.issue("creds/admin", nil)
				w.requireExactlyTheLeased()
			})
		})
	}
}

func TestACheckWithoutTheRoleListVouchesForNoOtherTokenIfKeepitOnlyFailed(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.editBeforeListing(func(t *keepitsim.Token) { t.Rights = "G/User:P/Overwrite" })
		w.sim.FailNext(keepitsim.OpRoles, keepitsim.Fault{Kind: keepitsim.Status, Status: 503})
		w.issue(readerPath, nil)
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, `"P/Overwrite"`)
	})
}

func TestEachReadBackModeDoesWhatItSays(t *testing.T) {
	wider, silent, primary := switches{IgnoreACL: true}, switches{NoListing: true}, switches{ForcePrimary: true}
	for mode, goesOut := range map[string]map[switches]bool{
		"enforce": {wider: false, silent: true, primary: false},
		"Strict":  {wider: false, silent: false, primary: false},
		"warn":    {wider: true, silent: true, primary: false},
	} {
		for s, out := range goesOut {
			inMount(t, s, func(w *world) {
				w.write("config", data{"read_back": mode})
				for range 2 {
					l, r := w.tryIssue(readerPath, nil)
					require.Equal(w.t, out, l != nil, "%s under %+v: %s", mode, s, r.err)
					require.Equal(w.t, out, r.warnings != "")
				}
				status := w.read("status")
				require.Equal(w.t, strings.ToLower(mode), status.text("read_back"))
				require.EqualValues(w.t, strconv.Itoa(len(w.leases.all())), status.data["unchecked_tokens"])
				w.requireExactlyTheLeased()
			})
		}
	}
}

func TestAnEndlessTokenThatWarnLetOutStillEndsWithALeaseThatVaultLost(t *testing.T) {
	inMount(t, switches{IgnoreLifetime: true}, func(w *world) {
		w.write("config", data{"read_back": "warn"})
		w.leases.remove(w.issue(readerPath, data{"ttl": "5m"}))
		w.pass(9 * time.Minute)
		w.requireExactlyTheLeased()
	})
}

func TestARefusedCreateHoldsBackNoOtherCall(t *testing.T) {
	for _, s := range []switches{{RefuseWith401: true}, {}, {ErrorsUnder200: true}} {
		inMount(t, switches{}, func(w *world) {
			l := w.issue(readerPath, nil)
			s.OnlyLoginCreates = true
			w.sim.SetSwitches(s)
			for range 10 {
				w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "login")
			}
			w.must(w.revoke(l))
			require.True(w.t, w.status().Accepted)
			require.Zero(w.t, w.sim.FailedSignIns())
		})
	}
	inMount(t, switches{}, func(w *world) { // Whatever its wording.
		l := w.issue(readerPath, nil)
		w.faults.always(opCreate, faultNamed(keepitFaults, "401 to one call"))
		for range 10 {
			w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "accepts the root")
		}
		w.must(w.revoke(l))
	})
}

func TestADeleteIsBelievedOnlyWhenItIsTrue(t *testing.T) {
	for _, f := range []keepitsim.Fault{
		{Kind: keepitsim.ErrorUnder200}, {Kind: keepitsim.ForbiddenUnder200},
		{Kind: keepitsim.Status, Status: 400}, {Kind: keepitsim.Status, Status: 403}, {Kind: keepitsim.Status, Status: 500},
	} {
		inMount(t, switches{}, func(w *world) {
			stays, ended := w.issue(readerPath, nil), w.issue(readerPath, nil)
			w.sim.RemoveToken(ended.name())
			time.Sleep(time.Minute)
			w.faults.always(opDelete, fault{name: "refusal", keepit: f})
			w.refused(w.revoke(stays), http.StatusBadGateway, "still lists")
			w.must(w.revoke(ended))
			require.Equal(w.t, []string{stays.text("token_id")}, w.list("tokens/", nil))
		})
	}
}

func TestAnErrorUnder200FailsEveryCall(t *testing.T) {
	for _, kind := range []keepitsim.FaultKind{keepitsim.ErrorUnder200, keepitsim.ForbiddenUnder200} {
		inMount(t, switches{}, func(w *world) {
			w.sim.AddConnector("", "Mail")
			w.write("roles/reader", data{"connectors": "all"})
			w.takeOver(keepitsim.Token{})
			for op, path := range map[keepitsim.Op]string{
				keepitsim.OpCreate: readerPath, keepitsim.OpConnectors: readerPath, keepitsim.OpGrant: readerPath,
				keepitsim.OpList: "tidy", keepitsim.OpUpdate: "rotate-role/siem",
			} {
				w.faults.always(string(op), fault{name: "under 200", keepit: keepitsim.Fault{Kind: kind}})
				w.refused(w.tryWrite(path, nil), http.StatusBadGateway, "HTTP 200: its body says")
			}
			w.faults.follow(nil)
			w.pass(settling)
			w.requireExactlyTheLeased()
		})
	}
}

func TestATokenRevokedBeforeKeepitKnowsItIsDeletedLater(t *testing.T) {
	for _, s := range []switches{{Lag: lag}, {Lag: lag, DeleteGoneIs400: true}, {Lag: lag, ErrorsUnder200: true}} {
		inMount(t, s, func(w *world) {
			require.Empty(w.t, w.issue(readerPath, nil).warnings, "the read-back waits")
			l := w.issue(readerPath, nil)
			require.Equal(w.t, tidied{gone: []string{l.name()}}, w.tidy(data{"dry_run": false, "safety_buffer": 0}))
			w.must(w.renew(l, 0)) // Tidy has left it alone.
			w.must(w.revoke(l))
			require.True(w.t, w.exists(l.name()))
			w.restart()
			w.pass(time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestRotationsWaitOutALagWithoutALockOut(t *testing.T) {
	for method, s := range map[string]switches{"replace": {}, "in_place": {CascadeDelete: true}} {
		s.Lag, s.LagHitsChanges, s.LockOutAfter = lag, true, 4
		inMount(t, s, func(w *world) {
			old := w.useExpiringRoot(nil)
			w.issue(readerPath, nil)
			var done atomic.Bool
			together(17, func(client int) {
				if client == 0 {
					defer done.Store(true)
					if r := w.tryWrite(rotateRootPath, nil); r.text("method") != method {
						w.t.Errorf("rotation: %+v", r)
					}
				}
				for ; client > 0 && !done.Load(); time.Sleep(time.Second) {
					if _, r := w.tryIssue(readerPath, nil); !r.ok() {
						w.t.Errorf("client: %s", r.err)
					}
				}
			})
			require.False(w.t, w.sim.Accepts(old.Credentials()))
			w.takeOver(keepitsim.Token{Lifetime: "P1Y"})
			w.write("rotate-role/siem", nil)
			require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
			w.pass(2 * time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestALeaseEndsByWhicheverClockEndsItsTokenFirst(t *testing.T) {
	for offset, s := range map[string]switches{"30": {ClockAhead: 30 * time.Second}, "-30": {ClockBehind: 30 * time.Second}, "0": {}} {
		inMount(t, s, func(w *world) {
			w.restart() // Not even the first call needs an earlier one.
			asked := time.Now().Add(10 * time.Minute)
			for _, fields := range []data{{"expires": asked.Format(time.RFC3339)}, {"lifetime": "10m"}} {
				l := w.issue(readerPath, fields)
				require.Empty(w.t, l.warnings)
				first := slices.MinFunc([]time.Time{asked, w.sim.EndOf(w.token(l.name()))}, time.Time.Compare)
				w.must(w.renew(l, time.Hour))
				require.WithinRange(w.t, l.endsAt, first.Add(-3*time.Second), first.Add(-2*time.Second))
			}
			require.Equal(w.t, tidied{}, w.tidy(data{"safety_buffer": 0}))
			status := w.read("status")
			require.EqualValues(w.t, offset, status.data["clock_offset"])
			require.Equal(w.t, offset != "0", strings.Contains(status.warnings, "Keepit's clock is 30s"))
		})
	}
	inMount(t, switches{ClockAhead: time.Minute}, func(w *world) {
		w.refused(w.tryRead(readerPath, data{"expires": time.Now().Add(30 * time.Second).Format(time.RFC3339)}), http.StatusBadGateway, "1m0s ahead")
	})
}

func TestARecordLastsUntilKeepitsOwnClockHasEndedItsToken(t *testing.T) {
	inMount(t, switches{ClockBehind: 10 * time.Minute, DeleteMissesSecondary: true}, func(w *world) {
		l := w.issue(readerPath, data{"expires": "2000-01-01T00:10:00Z"})
		w.pass(15 * time.Minute)
		require.True(w.t, w.sim.Accepts(l.credentials()))
		require.Equal(w.t, []string{l.text("token_id")}, w.list("tokens/", nil))
		w.pass(10 * time.Minute)
		w.requireExactlyTheLeased()
	})
}

func TestRotationNeverLengthensAStaticTokensLife(t *testing.T) {
	byDate, bySpan := keepitsim.Token{Expires: time.Date(2000, 2, 1, 0, 0, 0, 0, time.UTC)}, keepitsim.Token{Lifetime: "P30D"}
	for name, c := range map[string]struct {
		switches
		token   keepitsim.Token
		refusal string
	}{
		"hidden and cleared":  {switches{ListHidesExpires: true, UpdateClearsLifetime: true}, byDate, "removes an expires"},
		"the same, with lag":  {switches{ListHidesExpires: true, UpdateClearsLifetime: true, Lag: lag, ClockAhead: time.Minute}, byDate, "removes an expires"},
		"hidden, not tried":   {switches{ListHidesExpires: true, OnlyLoginCreates: true}, byDate, "could not be tried"},
		"lifetime not tried":  {switches{OnlyLoginCreates: true}, keepitsim.Token{Lifetime: "P30D", Expires: byDate.Expires}, "again could not be tried"},
		"hidden and kept":     {switches{ListHidesExpires: true}, byDate, ""},
		"shown and cleared":   {switches{UpdateClearsLifetime: true}, byDate, ""},
		"started again":       {switches{UpdateRestartsLifetime: true}, bySpan, "lifetime again"},
		"sent again and kept": {switches{UpdateClearsLifetime: true}, bySpan, ""},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, c.switches, func(w *world) {
				w.write("config", data{"read_back": "strict"})
				token := w.sim.AddToken(c.token)
				end := w.sim.EndOf(token)
				time.Sleep(time.Hour)
				if r := w.tryWrite("static-roles/siem", data{"username": token.Name, "rotation_period": "1h"}); c.refusal == "" {
					w.must(r)
					creates := w.sim.Calls(keepitsim.OpCreate)
					w.write("rotate-role/siem", nil)
					require.Equal(w.t, creates, w.sim.Calls(keepitsim.OpCreate), "the trial is remembered")
				} else {
					w.refused(r, http.StatusBadGateway, c.refusal)
					require.True(w.t, w.sim.Accepts(token.Credentials()))
				}
				w.write("config", data{"read_back": "enforce"})
				unproven := c.refusal == "" || strings.Contains(name, "not tried")
				require.Equal(w.t, unproven, w.tryWrite("static-roles/siem", data{"username": token.Name}).ok(), "only strict stops at a doubt, and any mode at proof")
				require.Equal(w.t, end, w.sim.EndOf(token))
				w.pass(2 * time.Minute)
				w.requireExactlyTheLeased()
			})
		})
	}
}

func TestNoFaultInATrialLetsALifetimeStartAgain(t *testing.T) {
	atEveryStep(t, trial{switches: switches{UpdateRestartsLifetime: true}, prepare: func(w *world) (func(), func()) {
		w.configure(w.sim.Root(), nil)
		token := w.sim.AddToken(keepitsim.Token{Lifetime: "P30D", Expires: time.Now().AddDate(1, 0, 0)})
		end := w.sim.EndOf(token)
		takeOver := func() { w.tryWrite("static-roles/siem", data{"username": token.Name}) }
		return takeOver, func() {
			time.Sleep(2 * time.Minute)
			takeOver()
			require.Equal(w.t, end, w.sim.EndOf(token))
		}
	}})
}

func TestATrialStillTellsWhenKeepitIsSlow(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"request_timeout": "1m"})
		w.sim.SetLatency(600 * time.Millisecond)
		w.takeOver(keepitsim.Token{Lifetime: "P30D"})
	})
}

func TestARevocationInKeepitsWordsTakesOneCallAndFreesItsPlace(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"max_tokens": 1})
		l := w.issue(readerPath, nil)
		calls := w.sim.TotalCalls()
		w.must(w.revoke(l))
		require.Equal(w.t, calls+1, w.sim.TotalCalls())
		w.issue(readerPath, nil)
	})
}

func TestAnAccountWithoutSubaccountsHasNoneHoweverKeepitSaysSo(t *testing.T) {
	for _, s := range []switches{{}, {ChildlessIsEmpty: true}, {ChildlessIs404: true}} {
		inMount(t, s, func(w *world) {
			w.write("roles/all", data{"acl": readerACL, "lifetime": "1h", "allowed_account_ids": "*"})
			require.Empty(w.t, w.list("accounts/", nil))
			require.Empty(w.t, w.write("tidy", nil).warnings)
		})
	}
}

func TestTheMainJobAndTidyWorkWithAnEmptyEACL(t *testing.T) {
	inMount(t, switches{ListEmptyEACL: true}, func(w *world) {
		w.write("config", data{"read_back": "strict"})
		l := w.issue(readerPath, nil)
		require.Empty(w.t, l.warnings)
		require.True(w.t, w.sim.Accepts(l.credentials()))
		require.Equal(w.t, tidied{}, w.tidy(data{"dry_run": false, "safety_buffer": 0}))
		w.must(w.renew(l, 0))
		w.must(w.revoke(l))
		w.requireExactlyTheLeased()

		w.restart()
		w.sim.SetSwitches(switches{ListEmptyEACL: true, IgnoreACL: true})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "wider than its role")
	})
}
