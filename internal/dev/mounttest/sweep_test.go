package mounttest

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

func (w *world) loseAReply(f keepitsim.Fault) {
	w.t.Helper()
	w.faults.once(opCreate, fault{name: "lost", keepit: f})
	w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
	w.faults.follow(nil)
}

func TestTheSweepActsWithinThreeMinutesOfKeepitAnsweringAgain(t *testing.T) {
	for outage := 20 * time.Minute; outage < 24*time.Minute; outage += 25 * time.Second {
		inMount(t, switches{}, func(w *world) {
			w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
			abandoned := w.issue(readerPath, nil)
			w.sim.SetDown(true)
			w.refused(w.revoke(abandoned), http.StatusBadGateway)
			w.leases.remove(abandoned)
			w.restart()
			w.pass(outage)
			require.Len(w.t, w.marked(), 2)

			w.sim.SetDown(false)
			w.pass(3 * time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestTheSweepLooksForTenMinutesAndThenStops(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Late, Delay: 10 * time.Minute})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Hang})
		w.pass(9 * time.Minute)
		require.Equal(w.t, 2, w.status().Owed)
		w.pass(4 * time.Minute)
		require.Equal(w.t, 1, w.sim.Calls(keepitsim.OpDelete))
		w.requireExactlyTheLeased()
	})
}

func TestALostReplyNeverCostsSomeoneElseTheirToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"credential_mode": "assigned"})
		var theirs keepitsim.Token
		w.sim.Observe(func(call keepitsim.Call) {
			if _, rest, found := strings.Cut(call.Body, "<aname>"); found {
				name, _, _ := strings.Cut(rest, "<")
				theirs = w.sim.AddToken(keepitsim.Token{Name: name})
			}
		})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut}) // The reply would have been 409.
		w.pass(settling)
		require.True(w.t, w.sim.Accepts(theirs.Credentials()))
		w.requireExactlyTheLeased()
	})
}

func TestWithoutAListingALostTokenIsOwedUntilItExpires(t *testing.T) {
	inMount(t, switches{NoListing: true}, func(w *world) {
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		w.pass(time.Hour)
		require.Equal(w.t, 1, w.status().Owed)
		w.pass(settling)
		w.requireExactlyTheLeased()
	})
}

func TestATokenDoesNotOutliveALeaseThatVaultLost(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		lost, renewed := w.issue(readerPath, data{"ttl": "5m"}), w.issue(readerPath, data{"ttl": "5m"})
		w.leases.remove(lost)
		w.must(w.renew(renewed, 30*time.Minute))
		w.restart()
		w.pass(5 * time.Minute)
		require.True(w.t, w.sim.Accepts(lost.credentials()))
		w.pass(3 * time.Minute)
		w.requireExactlyTheLeased()
		require.Len(w.t, w.marked(), 1)
	})
}

func TestWhileKeepitFailsTheSweepBacksOffAndLogsOnce(t *testing.T) {
	for name, breakKeepit := range map[string]func(*world){
		"down": func(w *world) { w.faults.always(opDelete, faultNamed(keepitFaults, "504 after")) },
		"root refused": func(w *world) {
			w.sim.EditToken(w.sim.Root().Name, func(t *keepitsim.Token) { t.Password = "changed-at-keepit" })
		},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				for range 100 {
					w.leases.remove(w.issue(readerPath, data{"ttl": "1m"}))
				}
				breakKeepit(w)
				calls := w.sim.TotalCalls()
				w.pass(23 * time.Minute)
				require.LessOrEqual(w.t, w.sim.TotalCalls()-calls, 11*keepitapi.MaxAttempts+5)
				require.Equal(w.t, 1, strings.Count(w.public.String(), "[WARN]"), w.public.String())
				require.Contains(w.t, w.status().CleanUpError, "Keepit")
			})
		})
	}
}

func TestCleanUpsThatAlwaysFailHoldUpNoOther(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		stuck := map[string]bool{}
		for i := range 60 {
			l := w.issue(readerPath, data{"ttl": "1m"})
			w.leases.remove(l)
			stuck[l.name()] = i < 50
		}
		w.sim.Inject(func(call keepitsim.Call) keepitsim.Fault {
			if stuck[call.Name] {
				return keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadRequest}
			}
			return keepitsim.Fault{}
		})
		w.pass(20 * time.Minute)
		require.Len(w.t, w.marked(), 50)
	})
}

func TestAnIdleSweepCallsNeitherKeepitNorTheLedgersStorage(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for range 100 {
			w.issue(readerPath, nil)
		}
		w.restart()
		w.periodic() // It loads the config.
		w.faults.follow(nil)
		w.periodic()
		require.Equal(w.t, []string{opKeys, opGet}, w.faults.ops(), "the static roles are listed, and the issuer id shows that none is the truth")
	})
}

func TestTheSweepLeavesAnIssueInFlightAlone(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.Observe(func(call keepitsim.Call) {
			if call.Op == keepitsim.OpList { // The token exists, and its record is pending.
				w.periodic()
			}
		})
		w.issue(readerPath, nil)
		w.requireExactlyTheLeased()
	})
}
