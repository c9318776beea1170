package mounttest

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These tests are about issuing while Keepit is slow or the mount is busy.

func TestASlowKeepitStillGivesCheckedTokensAndWastesNone(t *testing.T) {
	for name, slowDown := range map[string]func(*keepitsim.Simulator){
		"22 s a call":    func(sim *keepitsim.Simulator) { sim.SetLatency(22 * time.Second) },
		"12 s a listing": func(sim *keepitsim.Simulator) { sim.SetLatencyOf(keepitsim.OpList, 12*time.Second) },
	} {
		inMount(t, switches{}, func(w *world) {
			slowDown(w.sim)
			listings := w.sim.Calls(keepitsim.OpList)
			for range 3 {
				require.Empty(w.t, w.issue(readerPath, nil).warnings, name)
			}
			require.Equal(w.t, 3, w.sim.Calls(keepitsim.OpCreate), name)
			require.Equal(w.t, listings+1, w.sim.Calls(keepitsim.OpList), name)
		})
	}
}

func TestAFirstIssueBehindAnothersListingWaitsForItsOwn(t *testing.T) {
	for _, s := range []switches{{}, {IgnoreACL: true}} {
		for _, mode := range []string{"enforce", "strict"} {
			inMount(t, s, func(w *world) {
				w.write("config", data{"read_back": mode})
				w.write("roles/audit", data{"acl": "Audit", "lifetime": "1h"})
				w.sim.SetLatencyOf(keepitsim.OpList, 9*time.Second)
				replies := make([]reply, 2)
				together(2, func(i int) {
					time.Sleep(time.Duration(i) * time.Second)
					_, replies[i] = w.tryIssue([]string{"creds/audit", readerPath}[i], nil)
				})
				if s.IgnoreACL {
					w.refused(replies[1], http.StatusBadGateway, "wider than its role")
				} else {
					require.Empty(w.t, w.must(replies[1]).warnings)
				}
			})
		}
	}
}

func TestAReadBackOutlastsACallerWhoGivesUpSoThatTheNextTryIsQuick(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.SetLatency(22 * time.Second)
		ctx, cancel := context.WithCancel(context.Background())
		time.AfterFunc(time.Minute, cancel) // As the CLI does.
		require.False(w.t, toReply(w.backend.HandleRequest(ctx, &logical.Request{Operation: logical.ReadOperation, Path: readerPath})).ok())

		started := time.Now()
		require.Empty(w.t, w.issue(readerPath, nil).warnings)
		require.Equal(w.t, 22*time.Second, time.Since(started))
		w.requireExactlyTheLeased()
	})
}

func TestAShortLivedTokenThatCouldNotWaitForItsListingIsCheckedAfterwards(t *testing.T) {
	inMount(t, switches{IgnoreACL: true}, func(w *world) {
		w.sim.SetLatencyOf(keepitsim.OpList, 12*time.Second)
		short := data{"lifetime": "33s"}
		l := w.issue(readerPath, short)
		require.Contains(w.t, l.warnings, "could not be read back")
		time.Sleep(15 * time.Second)
		require.False(w.t, w.exists(l.name()))
		w.refused(w.tryRead(readerPath, short), http.StatusBadGateway, "wider than its role")
	})
}

func TestListingsThatHangAreWaitedForInFullOnlyOnce(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.faults.always(opList, faultNamed(keepitFaults, "times out"))
		for _, most := range []time.Duration{30 * time.Second, 16 * time.Second, 16 * time.Second} {
			started := time.Now()
			require.Contains(w.t, w.issue(readerPath, nil).warnings, "could not be read back")
			require.LessOrEqual(w.t, time.Since(started), most)
		}
		w.faults.follow(nil)
		time.Sleep(time.Minute)
		require.Empty(w.t, w.issue(readerPath, nil).warnings)
	})
}

func TestABootStormIsServedAtTheRateLimitAndTheRestCostKeepitNothing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rate_limit": 5})
		w.restart()
		w.sim.SetLatency(time.Second)
		var refused atomic.Int64
		together(250, func(int) {
			if _, r := w.tryIssue(readerPath, nil); r.status == http.StatusTooManyRequests && strings.Contains(r.err, "rate_limit") {
				refused.Add(1)
			}
		})
		served := len(w.leases.all())
		require.Greater(w.t, served, 120)
		require.EqualValues(w.t, 250-served, refused.Load())
		require.Equal(w.t, served, w.sim.Calls(keepitsim.OpCreate))
		w.requireExactlyTheLeased()
	})
}

func TestATokenThatIsListedAsEndedGetsNoLease(t *testing.T) {
	for _, mode := range []string{"enforce", "warn"} {
		inMount(t, switches{ListNewAsEnded: true}, func(w *world) {
			w.write("config", data{"read_back": mode})
			w.editBeforeListing(func(t *keepitsim.Token) { t.Lifetime = "" })
			w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "already ended")
			w.sim.Observe(nil)
			w.sim.SetSwitches(switches{})
			require.Empty(w.t, w.issue(readerPath, nil).warnings)
			w.requireExactlyTheLeased()
		})
	}
}

func TestAListingSettlesAGatewaysAnswerToACreateOrAGrant(t *testing.T) {
	for kind, done := range map[keepitsim.FaultKind]bool{
		keepitsim.GatewayText: false, keepitsim.GatewayJSON: false, keepitsim.GatewayPage: false,
		keepitsim.GatewayTextAfter: true, keepitsim.GatewayJSONAfter: true, keepitsim.GatewayPageAfter: true,
	} {
		for _, op := range []keepitsim.Op{keepitsim.OpCreate, keepitsim.OpGrant} {
			inMount(t, switches{}, func(w *world) {
				w.sim.AddConnector("", "Mail")
				w.write("roles/reader", data{"credential_mode": "assigned", "connectors": "Mail"})
				w.issue(readerPath, nil)
				w.sim.FailNext(op, keepitsim.Fault{Kind: kind})
				l, r := w.tryIssue(readerPath, nil)
				require.Equal(w.t, done, r.ok(), "%s to a %s: %s", kind, op, r.err)
				if done {
					require.Equal(w.t, []string{"Mail"}, w.sim.Sees(l.name()))
				}
				w.requireServing()
				w.pass(settling)
				w.requireExactlyTheLeased()
			})
		}
	}
}

func TestSlowLookUpsLeaveTheCreateItsOwnTime(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		w.sim.AddConnector("", "Mail")
		w.write("roles/reader", data{"connectors": "Mail"})
		for _, path := range []string{readerPath, "creds/all/" + customer} {
			w.issue(path, nil)
			w.issue(path, data{"expires": time.Now().Add(time.Minute).Format(time.RFC3339)})
			time.Sleep(6 * time.Minute) // The list of subaccounts is then too old.
			w.sim.SetLatency(22 * time.Second)
			require.Empty(w.t, w.issue(path, nil).warnings)

			// A lifetime that starts after the look-ups must not carry the token past a date.
			time.Sleep(6 * time.Minute)
			end := time.Now().Add(10*time.Minute + 31*time.Second).Truncate(time.Second)
			l := w.issue(path, data{"lifetime": "10m", "expires": end.Format(time.RFC3339)})
			require.False(w.t, w.sim.EndOf(w.token(l.name())).After(end))
			w.sim.SetLatency(0)
		}
	})
}
