package mounttest

import (
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// leaveToSweep has the sweep owe the deletion of each token in each of some customers' accounts, from its next run on.
func (w *world) leaveToSweep(accounts, each int) []string {
	ids := w.addCustomers(accounts)
	for _, id := range ids {
		for range each {
			w.must(w.tryRead("creds/all/"+id, data{"ttl": "1m"}))
		}
	}
	time.Sleep(3 * time.Minute)
	return ids
}

func TestTheSweepAsksLessWhileOnlyDeletesFail(t *testing.T) {
	for _, accounts := range []int{1, 500} {
		inMount(t, switches{}, func(w *world) {
			w.leaveToSweep(accounts, 500/accounts)
			w.sim.SetLatency(50 * time.Millisecond)
			w.faults.always(opDelete, faultNamed(keepitFaults, "500"))
			calls := w.sim.TotalCalls()
			w.pass(10 * time.Minute)
			t.Log(accounts, "accounts:", w.sim.TotalCalls()-calls, "calls")
			require.Less(w.t, w.sim.TotalCalls()-calls, 800)
			require.Contains(w.t, w.status().CleanUpError, "HTTP 500")
			w.faults.follow(nil)
			w.pass(3 * time.Minute)
			w.requireExactlyTheLeased()
			require.Empty(w.t, w.status().CleanUpError)
		})
	}
}

func TestOneAccountAmongManyThatFailIsSweptOnceItAnswers(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		ids := w.leaveToSweep(100, 1)
		for _, id := range ids {
			w.sim.BreakAccount(id, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusInternalServerError})
		}
		w.pass(5 * time.Minute)
		for i, id := range ids[:3] {
			w.sim.BreakAccount(id, keepitsim.Fault{})
			w.pass(3 * time.Minute)
			require.Len(w.t, w.marked(), 99-i)
		}
	})
}

func TestTheSweepHasSixteenCallsUnderWayHoweverManyAccounts(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.leaveToSweep(20, 20)
		w.sim.SetLatency(time.Second)
		started := time.Now()
		w.periodic()
		require.Empty(w.t, w.marked())
		require.Equal(w.t, 400/pace.Width*time.Second, time.Since(started).Round(5*time.Second))
	})
}

func TestASweepUnderTheRateLimitIsNoFailureAndGivesWayToRevocations(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		leased, ended := w.issue(readerPath, nil), w.issue(readerPath, nil)
		w.leaveToSweep(30, 20)
		w.write("config", data{"rate_limit": 5})
		var sweeping sync.WaitGroup
		defer sweeping.Wait()
		sweeping.Go(func() {
			for range 3 {
				w.periodic()
			}
		})
		time.Sleep(10 * time.Second)
		started := time.Now()
		w.must(w.revoke(leased))
		w.must(w.try(logical.DeleteOperation, "tokens/"+ended.text("token_id"), nil))
		require.Less(w.t, time.Since(started), time.Second)
		for range 5 {
			time.Sleep(25 * time.Second)
			require.Empty(w.t, w.status().CleanUpError)
		}
		sweeping.Wait()
		require.Empty(w.t, w.marked())
		require.NotContains(w.t, w.public.String(), "[WARN]")
	})
}

func TestStatusForgetsAFailureOnceItsTokenIsGone(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.sim.SetDown(true)
		w.refused(w.revoke(l), http.StatusBadGateway)
		w.periodic()
		require.NotEmpty(w.t, w.status().CleanUpError)
		w.sim.SetDown(false)
		w.must(w.revoke(l))
		require.Empty(w.t, w.status().CleanUpError)
	})
}

func TestARenamedTokenIsDeletedAt22SecondsACall(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		revoked, lost := w.issue(readerPath, nil), w.issue(readerPath, data{"ttl": "1m"})
		w.leases.remove(lost)
		w.sim.RenameToken(revoked.name(), "first")
		w.sim.RenameToken(lost.name(), "second")
		w.sim.SetLatency(22 * time.Second)
		w.refused(w.revoke(revoked), http.StatusBadGateway, "goes on")
		time.Sleep(3 * time.Minute)
		w.must(w.revoke(revoked))
		w.periodic()
		w.requireExactlyTheLeased()
	})
}
