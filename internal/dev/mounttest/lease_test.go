package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"
)

func TestRenewalNeverCarriesALeasePastItsToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"ttl": "10m"})
		time.Sleep(999 * time.Millisecond) // Both sides round this away.
		l := w.issue(readerPath, nil)
		tokenEnd, calls := w.token(l.name()).End(), w.sim.TotalCalls()
		for range 7 {
			w.pass(8*time.Minute + 123*time.Millisecond)
			w.must(w.renew(l, 0))
			require.True(w.t, l.endsAt.Before(tokenEnd))
		}
		require.WithinDuration(w.t, tokenEnd, l.endsAt, 4*time.Second)
		require.Equal(w.t, calls, w.sim.TotalCalls())
		w.requireExactlyTheLeased()
	})
}

func TestRenewalFollowsTheRolesPresentLimits(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, data{"ttl": "5m"})
		w.must(w.renew(l, 0))
		require.Equal(w.t, 5*time.Minute, l.secret.TTL, "the request's shorter ttl is kept")

		w.write("roles/reader", data{"lifetime": "24h"})
		w.must(w.renew(l, 48*time.Hour))
		require.Equal(w.t, time.Hour-2*time.Second, time.Until(l.endsAt), "the token's life cannot grow")

		w.write("roles/reader", data{"max_ttl": "20m", "ttl": "1m"})
		w.must(w.renew(l, 0))
		require.Equal(w.t, []time.Duration{time.Minute, 20*time.Minute - 2*time.Second}, []time.Duration{l.secret.TTL, l.secret.MaxTTL})

		time.Sleep(30 * time.Second)
		w.write("roles/reader", data{"max_ttl": "32s", "ttl": ""})
		w.refused(w.renew(l, 0), http.StatusBadRequest, "reached the role's max_ttl")
	})
}

func TestRenewalIsRefusedOnceTheRoleWouldNotIssueTheToken(t *testing.T) {
	for cause, change := range map[string]func(*world, *heldLease){
		"is gone":              func(w *world, _ *heldLease) { w.delete("roles/reader") },
		"no longer grants":     func(w *world, _ *heldLease) { w.write("roles/reader", data{"acl": "Audit"}) },
		"only single-use":      func(w *world, _ *heldLease) { w.write("roles/reader", data{"singleuse": true}) },
		"another account":      func(w *world, _ *heldLease) { w.write("roles/reader", data{"account_id": w.sim.AddSubaccount()}) },
		"has been ended":       func(w *world, l *heldLease) { w.delete("tokens/" + l.text("token_id")) },
		"no longer configured": func(w *world, _ *heldLease) { w.must(w.try(logical.DeleteOperation, "config", data{"force": true})) },
	} {
		inMount(t, switches{}, func(w *world) {
			l := w.issue(readerPath, nil)
			change(w, l)
			w.refused(w.renew(l, 0), http.StatusBadRequest, cause)
		})
	}
}

func TestRenewalCannotBringAnEndedTokensRecordBack(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for range 200 {
			l := w.issue(readerPath, data{"ttl": "1m"})
			record := "tokens/" + l.text("token_id") // A renewal writes to l.
			together(2, func(i int) {
				if i == 0 {
					w.renew(l, time.Hour)
				} else {
					w.try(logical.DeleteOperation, record, nil)
				}
			})
			require.Empty(w.t, w.list("tokens/", nil))
		}
	})
}

func TestALeaseThatRunsOutEndsItsToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, data{"ttl": "1m"})
		w.pass(time.Minute)
		require.False(w.t, w.sim.Accepts(l.credentials()))
	})
}

func TestTheMountsDefaultIsTheLeaseOfARoleWithoutTTL(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.system.DefaultLeaseTTLVal = 15 * time.Minute
		require.Equal(w.t, 15*time.Minute, w.issue(readerPath, nil).secret.TTL)
		require.Equal(w.t, 30*time.Minute, w.issue(readerPath, data{"ttl": "30m"}).secret.TTL)
	})
}

func TestDamagedLeaseDataIsAnError(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for field, value := range (data{"token_id": "../../config", "role": 7, "format": 0}) {
			l := w.issue(readerPath, nil)
			l.secret.InternalData[field] = value
			w.refused(w.revoke(l), http.StatusInternalServerError, "lease's data", "damaged")
		}
	})
}
