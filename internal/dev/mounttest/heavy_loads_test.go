package mounttest

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These are the benchmarks of the mount's pacing. They run in fake time, so their figures
// come from the simulator's latency and the engine's own waits, and not from the machine.
// make bench prints them.

const loadRateLimit = 5

func TestLoadOfTenTimesTheRateLimit(t *testing.T) {
	const span = 2 * time.Minute
	for _, row := range []struct {
		latency time.Duration
		// isCold has the storm come before the first read-back.
		isCold bool
	}{{latency: 300 * time.Millisecond}, {latency: time.Second, isCold: true}} {
		t.Run(fmt.Sprintf("%s a call, just started %v", row.latency, row.isCold), func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				held := w.issueMany(5, readerPath)
				w.write("config", data{"rate_limit": loadRateLimit})
				if row.isCold {
					w.restart()
				}
				w.sim.SetLatency(row.latency)
				creates := w.sim.Calls(keepitsim.OpCreate)

				var inTime, handedOut, otherFailures atomic.Int64
				var clients sync.WaitGroup
				end := time.Now().Add(span)
				clients.Go(func() {
					for ; time.Now().Before(end); time.Sleep(time.Second / (10 * loadRateLimit)) {
						clients.Go(func() {
							switch r := w.tryRead(readerPath, nil); {
							case r.ok() && time.Now().After(end):
								handedOut.Add(1)
							case r.ok():
								handedOut.Add(1)
								inTime.Add(1)
							case r.status != http.StatusTooManyRequests:
								otherFailures.Add(1)
							}
						})
					}
				})
				var slowestRevocation time.Duration
				for _, l := range held {
					time.Sleep(20 * time.Second)
					began := time.Now()
					r := w.revoke(l)
					slowestRevocation = max(slowestRevocation, time.Since(began))
					assert.True(w.t, r.ok() && !w.exists(l.name()), "a revocation failed: %s", r.err)
				}
				clients.Wait()

				ofTheLimit := float64(inTime.Load()) / (loadRateLimit * span.Seconds())
				ofThoseMade := float64(handedOut.Load()) / float64(w.sim.Calls(keepitsim.OpCreate)-creates)
				t.Logf("handed out at %.0f%% of the limit, and %.0f%% of those made; the slowest revocation took %.1f s",
					100*ofTheLimit, 100*ofThoseMade, slowestRevocation.Seconds())
				assert.GreaterOrEqual(w.t, ofTheLimit, 0.8)
				assert.GreaterOrEqual(w.t, ofThoseMade, 0.95)
				assert.Less(w.t, slowestRevocation, 3*time.Second)
				assert.Zero(w.t, otherFailures.Load(), "requests that failed with another status than 429")
				w.requireServing()
			})
		})
	}
}

func TestLoadOfASweepUnderTheRateLimit(t *testing.T) {
	const owed = 600
	for _, accounts := range []int{1, 30} {
		t.Run(fmt.Sprint(accounts, " accounts"), func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				w.oweDeletions(owed, accounts)
				w.write("config", data{"rate_limit": loadRateLimit})
				w.sim.SetLatency(300 * time.Millisecond)

				var slowest time.Duration
				started := time.Now()
				for tick := 0; w.sim.Calls(keepitsim.OpDelete) < owed; tick++ {
					require.Less(w.t, time.Since(started), 5*time.Minute, "the sweep is starved")
					if tick%12 == 0 {
						w.send(&logical.Request{Operation: logical.RollbackOperation})
					}
					time.Sleep(time.Second)
					began := time.Now()
					w.issue(readerPath, nil)
					slowest = max(slowest, time.Since(began))
					time.Sleep(time.Until(started.Add(time.Duration(tick+1) * 5 * time.Second)))
				}
				t.Logf("the slowest issue took %.1f s, and the sweep %.0f s", slowest.Seconds(), time.Since(started).Seconds())
				assert.Less(w.t, slowest, 3*time.Second)
				w.pass(time.Minute)
				w.requireExactlyTheLeased()
			})
		})
	}
}

func TestLoadOfOwedDeletionsOnAFailingKeepit(t *testing.T) {
	for _, accounts := range []int{1, 30, 500} {
		t.Run(fmt.Sprint(accounts, " accounts"), func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				w.oweDeletions(500, accounts)
				w.sim.SetLatency(50 * time.Millisecond)
				end := time.Now().Add(10 * time.Minute)
				failing := misbehaviour{name: "500", fault: keepitsim.Fault{Kind: keepitsim.Status, Status: 500}}
				calls := recoveryCell{misbehaviour: failing}.strike(w, time.Now(), end)
				w.pass(time.Until(end))
				t.Logf("%d calls", calls())
				assert.Less(w.t, calls(), 800)
				w.pass(3 * time.Minute)
				w.requireExactlyTheLeased()
			})
		})
	}
}

func TestLoadOfRevokingAllTokensOfAProvider(t *testing.T) {
	if testing.Short() {
		t.Skip("SKIPPED: make bench runs it without -short")
	}
	inMount(t, switches{}, func(w *world) {
		for _, id := range w.addCustomers(500) {
			for range 10 {
				w.read("creds/all/" + id)
			}
		}
		w.sim.SetLatency(50 * time.Millisecond)
		began, calls := time.Now(), w.sim.TotalCalls()
		w.write("revoke-tokens", data{"all": true})
		t.Logf("5,000 tokens in 500 accounts took %.1f s and %d calls", time.Since(began).Seconds(), w.sim.TotalCalls()-calls)
		assert.Less(w.t, time.Since(began), 30*time.Second)
		w.requireExactlyTheLeased()
	})
}

func (w *world) issueMany(n int, path string) (leases []*heldLease) {
	for range n {
		leases = append(leases, w.issue(path, nil))
	}
	return leases
}

// oweDeletions leaves n tokens whose leases have ended unrevoked, spread over
// the mount's own account and as many customers as make up accounts.
func (w *world) oweDeletions(n, accounts int) {
	paths := []string{"creds/all"}
	for _, id := range w.addCustomers(accounts - 1) {
		paths = append(paths, "creds/all/"+id)
	}
	for i := range n {
		w.leases.remove(w.issue(paths[i%accounts], data{"ttl": "1m"}))
	}
	time.Sleep(5 * time.Minute)
}
