package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestRevocationNeedsNeitherTheRoleNorTheSameRoot(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		var leases []*heldLease
		for range 50 { // Enough for every awkward character to turn up in a name.
			leases = append(leases, w.issue(readerPath, nil))
		}
		w.delete("roles/reader")
		w.configure(w.sim.Login(), data{"allowed_acls": "Audit"})
		w.restart()
		for _, l := range leases {
			w.must(w.revoke(l))
			w.must(w.revoke(l))
		}
		require.Empty(w.t, w.marked())
		require.Equal(w.t, len(leases), w.sim.Calls(keepitsim.OpDelete))
	})
}

func TestA404CountsOnlyWhenAListingAgrees(t *testing.T) {
	for name, s := range map[string]switches{
		"still lists":           {DeleteMissesSecondary: true},
		"no listing confirms":   {DeleteMissesSecondary: true, NoListing: true},
		"leaves out API tokens": {DeleteMissesSecondary: true, ListHidesSecondary: true},
	} {
		for _, login := range []bool{false, true} {
			inMount(t, s, func(w *world) {
				if login {
					w.configure(w.sim.Login(), nil)
				}
				l := w.issue(readerPath, nil)
				w.refused(w.revoke(l), http.StatusBadGateway, "HTTP 404", name)
				require.Equal(w.t, 1, w.status().Owed)

				time.Sleep(time.Hour + time.Second)
				w.must(w.revoke(l))
				require.Zero(w.t, w.status().Owed)
			})
		}
	}
}

func TestAnEarlierListingCannotVouchForALaterToken(t *testing.T) {
	inMount(t, switches{DeleteMissesSecondary: true}, func(w *world) {
		w.issue(readerPath, nil) // Its read-back leaves a listing behind.
		w.refused(w.revoke(w.issue(readerPath, nil)), http.StatusBadGateway, "still lists")
	})
}

func TestABurstOf404sSharesListings(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		const leases, clients = 1000, 50
		for i := range leases {
			if l := w.issue(readerPath, nil); i%2 == 0 {
				w.sim.RemoveToken(l.name())
			}
		}
		time.Sleep(time.Minute)
		w.sim.SetLatency(50 * time.Millisecond)
		held, before := w.leases.all(), w.sim.Calls(keepitsim.OpList)
		together(clients, func(client int) {
			for i := client; i < leases; i += clients {
				w.revoke(held[i])
			}
		})
		require.Empty(w.t, w.leases.all())
		require.Empty(w.t, w.marked())
		require.LessOrEqual(w.t, w.sim.Calls(keepitsim.OpList)-before, 3)
	})
}

func TestPastItsExpiryRevocationSucceedsWhateverKeepitSays(t *testing.T) {
	for _, f := range keepitFaults {
		if f.dies {
			continue
		}
		inMount(t, switches{DeleteFailsAfterExpiry: true}, func(w *world) {
			l := w.issue(readerPath, nil)
			time.Sleep(time.Hour + time.Second)
			w.faults.always(opDelete, f)
			w.must(w.revoke(l))
			w.faults.follow(nil)
			w.pass(3 * time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestATokenHasEndedAtTheInstantOfItsExpiry(t *testing.T) {
	inMount(t, switches{DeleteFailsAfterExpiry: true}, func(w *world) {
		l := w.issue(readerPath, nil)
		time.Sleep(time.Until(w.token(l.name()).End()))
		w.must(w.revoke(l))
		w.requireExactlyTheLeased()
	})
}

func TestAWebPageIsNoProofOfDeletion(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.faults.always(opDelete, faultNamed(keepitFaults, "HTML"))
		w.refused(w.revoke(l), http.StatusBadGateway, "delete a token", "not the expected document")
	})
}
