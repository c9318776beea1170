package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These tests are about two things that go wrong at once.

func TestAnEmptyListingIsNotBelievedWhenSomeoneElsesTokenHasVanishedToo(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), nil)
		customer := w.addCustomers(1)[0]
		w.sim.AddToken(keepitsim.Token{Account: customer})
		w.restart()
		l := w.issue("creds/all/"+customer, nil)
		time.Sleep(2 * time.Minute)

		w.sim.SetSwitches(switches{ListHidesSecondary: true})
		w.sim.RenameToken(l.name(), "renamed")
		require.False(w.t, w.revoke(l).ok(), "revoked, and not gone")

		w.sim.SetSwitches(switches{})
		w.pass(3 * time.Minute)
		require.False(w.t, w.exists("renamed"))
	})
}

func TestARejectionInTheMiddleOfAWriteOfConfigCountsAgainstThePassword(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		root := w.sim.Root().Name
		w.sim.Observe(func(call keepitsim.Call) {
			if call.Op == keepitsim.OpList {
				w.sim.EditToken(root, func(t *keepitsim.Token) { t.Password = "changed-at-keepit" })
			}
		})
		w.refused(w.tryWrite("config", data{"rate_limit": 0}), http.StatusBadRequest)
		w.sim.SetLatency(time.Second)
		together(8, func(int) { w.tryIssue(readerPath, nil) })
		require.LessOrEqual(w.t, w.sim.FailedSignInsOf(root), 3)
	})
}
