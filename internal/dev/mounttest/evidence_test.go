package mounttest

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/store"
)

// These tests are about what the engine believes of a token, and why.

var cleanUp = data{"dry_run": false, "safety_buffer": 0}

func TestARenamedTokenIsRevokedUnderItsNewName(t *testing.T) {
	for _, age := range []time.Duration{0, 5 * time.Minute} {
		inMount(t, switches{}, func(w *world) {
			revoked, lost := w.issue(readerPath, nil), w.issue(readerPath, data{"ttl": "6m"})
			w.leases.remove(lost)
			time.Sleep(age)
			w.sim.RenameToken(revoked.name(), "first")
			w.sim.RenameToken(lost.name(), "second")
			report := w.tidy(cleanUp)
			require.ElementsMatch(w.t, []string{revoked.name(), lost.name()}, report.changed)
			require.Empty(w.t, append(report.gone, report.orphaned...))
			require.NotContains(w.t, w.list("unmanaged/", nil), "first")

			w.must(w.revoke(revoked))
			require.False(w.t, w.exists("first"))
			w.pass(10 * time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestACopiedDescriptionIsUnmanagedAndIsNotRevoked(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		time.Sleep(2 * time.Minute)
		w.sim.AddToken(keepitsim.Token{Name: "copy", Descr: w.token(l.name()).Descr, ACL: readerACL, Lifetime: "PT1H"})
		require.Contains(w.t, w.list("unmanaged/", nil), "copy")
		require.Equal(w.t, tidied{}, w.tidy(cleanUp))

		w.sim.RemoveToken(l.name())
		time.Sleep(time.Minute)
		w.must(w.revoke(l))
		require.True(w.t, w.exists("copy"))
		time.Sleep(time.Second)
		require.Contains(w.t, w.list("unmanaged/", nil), "copy")
	})
}

func TestAListingOfLoginsProvesNothingToTidy(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		id := w.addCustomers(1)[0]
		l := w.issue("creds/all/"+id, nil)
		time.Sleep(10 * time.Minute)
		w.sim.HideTokensIn(id, true)
		report := w.write("tidy", cleanUp)
		w.requireExactlyTheLeased()
		require.Equal(w.t, "incomplete", report.text("verdict"))
		require.Contains(w.t, report.warnings, "leaves out API tokens")
		w.must(w.renew(l, 0))
	})
}

func TestTidyDeletesNoLeasedTokenThatAListingLeftOut(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		time.Sleep(10 * time.Minute)
		w.sim.HideToken(l.name(), true)
		require.Equal(w.t, tidied{gone: []string{l.name()}}, w.tidy(cleanUp))
		require.True(w.t, w.sim.Accepts(l.credentials()))
		w.must(w.revoke(l))
		require.False(w.t, w.exists(l.name()))
	})
}

func TestAnAccountsOnlyTokenIsBelievedGoneOnlyIfListingsWouldShowIt(t *testing.T) {
	for name, c := range map[string]struct {
		before, after func(w *world, account, token string)
		gone          bool
	}{
		"it was deleted at Keepit": {after: func(w *world, _, token string) { w.sim.RemoveToken(token) }, gone: true},
		"listings never showed it": {before: func(w *world, account, _ string) { w.sim.HideTokensIn(account, true) }, after: func(w *world, _, token string) { w.sim.RenameToken(token, "x") }},
		"no listing shows any since": {after: func(w *world, _, _ string) {
			w.sim.SetSwitches(switches{ListHidesSecondary: true, DeleteMissesSecondary: true})
		}},
		"the delete is forbidden": {after: func(w *world, account, _ string) {
			w.sim.HideTokensIn(account, true)
			w.faults.always(opDelete, fault{name: "403", keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusForbidden}})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				id := w.addCustomers(1)[0]
				if c.before != nil {
					c.before(w, id, "")
				}
				l := w.issue("creds/all/"+id, nil)
				time.Sleep(2 * time.Minute)
				w.restart()
				c.after(w, id, l.name())
				r := w.revoke(l)
				require.Equal(w.t, c.gone, r.ok(), r.err)
				require.Equal(w.t, c.gone, len(w.list("tokens/", nil)) == 0)
			})
		})
	}
}

func TestRightsThatWereNeverComparedHaveNotPassed(t *testing.T) {
	gateway := fault{name: "504", keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusGatewayTimeout}}
	inMount(t, switches{}, func(w *world) {
		w.faults.always(string(keepitsim.OpRoles), gateway)
		require.Contains(w.t, w.issue(readerPath, nil).warnings, "HTTP 504")
		w.write("config", data{"read_back": "strict"})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "strict", "HTTP 504")
		w.requireExactlyTheLeased()
	})
	inMount(t, switches{RoleListHidesRights: true}, func(w *world) {
		require.Empty(w.t, w.issue(readerPath, nil).warnings)
		w.write("config", data{"read_back": "strict"})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "strict", "rights")
	})
}

func TestAPassVouchesForItsOwnRootAndCredentialModeAlone(t *testing.T) {
	for name, change := range map[string]func(*world){
		"another root": func(w *world) { w.configure(w.sim.Login(), nil) },
		"assigned":     func(w *world) { w.write("roles/reader", data{"credential_mode": "assigned"}) },
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				w.issue(readerPath, nil)
				change(w)
				w.sim.SetSwitches(switches{IgnoreACL: true})
				w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "wider")
			})
		})
	}
}

func TestAnOldPassIsRenewedByTheIssueThatReliesOnIt(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.must(w.revoke(w.issue(readerPath, nil)))
		w.sim.SetLatency(time.Second)
		for range 12 {
			calls := w.sim.TotalCalls()
			w.pass(25 * time.Minute)
			require.Equal(w.t, calls, w.sim.TotalCalls(), "something is checked that nobody asked for")
			started := time.Now()
			l := w.issue(readerPath, nil)
			require.Equal(w.t, time.Second, time.Since(started), "it waited for more than its create")
			time.Sleep(5 * time.Second)
			w.must(w.revoke(l))
		}
		require.Equal(w.t, 13, w.sim.Calls(keepitsim.OpCreate))
	})
}

func TestAWiderTokenOnAnOldPassEndsThePassAndSaysSo(t *testing.T) {
	for mode, stays := range map[string]bool{"enforce": false, "warn": true} {
		inMount(t, switches{}, func(w *world) {
			w.write("config", data{"read_back": mode})
			w.issue(readerPath, nil)
			w.pass(46 * time.Minute)
			w.sim.SetSwitches(switches{IgnoreACL: true})
			l := w.issue(readerPath, nil)
			time.Sleep(time.Second)
			require.Equal(w.t, stays, w.exists(l.name()))
			require.Regexp(w.t, `\[ERROR\].*wider than its role.*`+l.text("token_id"), w.public.String())
			require.Regexp(w.t, "read_back: .*"+l.text("token_id")+".*MasterAdmin", w.read("status").warnings)
			_, next := w.tryIssue(readerPath, nil)
			require.Contains(w.t, next.err+next.warnings, "wider than its role")
		})
	}
}

func TestARevocationKeepsTheServerWaitingTenSecondsAtMost(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.faults.always(opDelete, faultNamed(keepitFaults, "times out"))
		started := time.Now()
		w.refused(w.revoke(l), http.StatusBadGateway, "in time")
		require.Less(w.t, time.Since(started), 10*time.Second)
		w.leases.remove(l)
		w.faults.follow(nil)
		w.pass(2 * time.Minute)
		w.requireExactlyTheLeased()
	})
}

func TestARenewalAfterAWriteThatFailedButLandedKeepsItsToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, data{"ttl": "5m"})
		w.faults.once(opPut, faultNamed(storageFaults, "lands and fails"))
		require.False(w.t, w.renew(l, 40*time.Minute).ok())
		w.must(w.renew(l, 30*time.Minute))
		w.pass(20 * time.Minute)
		require.Len(w.t, w.leases.live(), 1)
		w.requireExactlyTheLeased()
	})
}

func TestALeaseWhoseRecordIsDamagedCanBeRevoked(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l, entries := w.issue(readerPath, nil), w.snapshot()
		entries[store.LedgerPrefix+"reader/"+l.text("token_id")] = `{"format":1,"id":`
		w.restore(entries)
		require.Equal(w.t, 1, w.status().Unreadable)
		w.must(w.revoke(l))
		w.requireExactlyTheLeased()
		require.Zero(w.t, w.status().Unreadable)
	})
}

func TestADeletedRoleLeavesNoMetricSeries(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.must(w.revoke(w.issue(readerPath, nil)))
		w.tryRead(readerPath, data{"acl": "MasterAdmin"})
		w.tryRead("creds/none", nil)
		require.Equal(w.t, 4, strings.Count(w.scrape(), `role="reader"`))
		w.delete("roles/reader")
		require.NotContains(w.t, w.scrape(), `role="reader"`)
		require.Contains(w.t, w.scrape(), `role=""`)
	})
}
