package mounttest

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// requireNoLockOut requires that Keepit saw at most three wrong passwords in a
// row for any name, and further ones minutes apart. The engine counts in memory,
// so each of blindSpots, a restart or a sign-in whose reply was lost, excuses three more.
// A password that Keepit has just acknowledged is owed one try, but not again within two minutes.
// A request that lands late was sent with the password of its time, so landings are left out.
func (w *world) requireNoLockOut(blindSpots int, landings ...time.Time) {
	w.t.Helper()
	for _, token := range w.sim.AllTokens() {
		// Probes sign in with throwaway tokens that they expect to be dead, and nobody depends on those.
		if marker.In(token.Descr).Issuer != "" && !strings.Contains(token.Descr, "root of a Vault") {
			continue
		}
		for _, run := range w.sim.WrongRuns(token.Name) {
			run = slices.DeleteFunc(run, func(at time.Time) bool { return slices.ContainsFunc(landings, at.Equal) })
			hasty := 0
			var lastOwedTry time.Time
			for i := 3; i < len(run); i++ {
				acknowledged := slices.ContainsFunc(w.sim.NewPasswordsOf(token.Name), func(at time.Time) bool {
					return !at.Before(run[i-1]) && !at.After(run[i])
				})
				switch {
				case run[i].Sub(run[i-1]) >= 2*time.Minute:
				case acknowledged && run[i].Sub(lastOwedTry) >= 2*time.Minute:
					lastOwedTry = run[i]
				default:
					hasty++
				}
			}
			require.LessOrEqual(w.t, hasty, 3*blindSpots, "wrong passwords in a row for %q (%s) at %v", token.Name, token.Descr, run)
		}
	}
}

func TestTheCountOfWrongPasswordsFindsOneTooMany(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		own := w.t
		for i, pause := range []time.Duration{0, 0, 0, 2 * time.Minute, time.Minute} {
			time.Sleep(pause)
			w.restart()
			w.tryWrite("config", configFor(keepitsim.Credentials{Name: w.sim.Root().Name, Password: "not-its-password"}, nil))
			failure := failureOf(func(t tester) { w.t = t; w.requireNoLockOut(0) })
			w.t = own
			require.Equal(w.t, i == 4, failure != "", failure)
		}
	})
}
