package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// editBeforeListing changes the mount's tokens at Keepit just before each listing.
func (w *world) editBeforeListing(edit func(*keepitsim.Token)) {
	w.sim.Observe(func(call keepitsim.Call) {
		if call.Op == keepitsim.OpList {
			for _, name := range w.marked() {
				w.sim.EditToken(name, edit)
			}
		}
	})
}

func TestAWiderTokenIsDeletedAndNotHandedOut(t *testing.T) {
	byDate := data{"expires": "2000-01-01T00:30:00Z"}
	for name, c := range map[string]struct {
		switches switches
		asked    data
		edit     func(*keepitsim.Token)
		cause    string
	}{
		"acl ignored":      {switches: switches{IgnoreACL: true}, cause: "its acl is"},
		"lifetime ignored": {switches: switches{IgnoreLifetime: true}, cause: "no expiry"},
		"expires ignored":  {switches: switches{IgnoreExpires: true}, asked: byDate, cause: "no expiry"},
		"primary":          {switches: switches{ForcePrimary: true}, cause: "primary"},
		"longer lifetime":  {edit: func(t *keepitsim.Token) { t.Lifetime = "P1Y" }, cause: "ends at 2001"},
		"later expires":    {edit: func(t *keepitsim.Token) { t.Expires = t.Created.Add(time.Hour) }, asked: byDate, cause: "ends at 2000-01-01T01"},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, c.switches, func(w *world) {
				w.sim.AddToken(keepitsim.Token{Expires: time.Now().Add(time.Hour)}) // It shows that listings have expires.
				if c.edit != nil {
					w.editBeforeListing(c.edit)
				}
				w.sim.SetLatency(50 * time.Millisecond)
				together(10, func(int) { w.tryIssue(readerPath, c.asked) })
				w.refused(w.tryRead(readerPath, c.asked), http.StatusBadGateway, "wider than its role", c.cause)
				require.Empty(w.t, w.leases.all())
				w.requireExactlyTheLeased()
			})
		})
	}
}

func TestEachKindOfTokenIsReadBackOnceAnHour(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"allowed_acls": "Audit"})
		w.write("roles/sub", data{"acl": readerACL, "account_id": w.sim.AddSubaccount()})
		listings := func(path string, asked data) int {
			before := w.sim.Calls(keepitsim.OpList)
			w.issue(path, asked)
			return w.sim.Calls(keepitsim.OpList) - before
		}
		require.Equal(w.t, 1, listings(readerPath, nil))
		require.Equal(w.t, 1, listings(readerPath, data{"acl": "Audit"}))
		require.Equal(w.t, 1, listings(readerPath, data{"expires": "2000-01-01T00:10:00Z"}))
		require.Equal(w.t, 1, listings("creds/sub", nil))
		time.Sleep(45 * time.Minute)
		require.Equal(w.t, 0, listings(readerPath, nil))
		time.Sleep(15 * time.Minute)
		require.Equal(w.t, 1, listings(readerPath, nil))
	})
}

func TestAListingThatCannotTellWarnsAndIsAskedAgain(t *testing.T) {
	for _, s := range []switches{{NoListing: true}, {ListHidesSecondary: true}, {ListHidesACL: true}, {ListHidesExpires: true}} {
		inMount(t, s, func(w *world) {
			byDate := data{"expires": "2000-01-01T00:30:00Z"}
			require.Contains(w.t, w.issue(readerPath, byDate).warnings, "could not be read back")
			w.sim.SetSwitches(switches{IgnoreACL: true})
			w.refused(w.tryRead(readerPath, byDate), http.StatusBadGateway, "wider")

			// Once a kind is known to come out wider, doubt is no longer enough.
			s.IgnoreACL = true
			w.sim.SetSwitches(s)
			w.refused(w.tryRead(readerPath, byDate), http.StatusBadGateway, "wider")
			w.sim.SetSwitches(switches{})
			require.Empty(w.t, w.issue(readerPath, byDate).warnings)
		})
	}
}

func TestAfterALoginCameOutNotEvenWarnLetsATokenOutUnchecked(t *testing.T) {
	inMount(t, switches{ForcePrimary: true}, func(w *world) {
		w.write("config", data{"read_back": "warn"})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "primary")
		w.sim.SetSwitches(switches{ForcePrimary: true, NoListing: true})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "the last token of this kind was wider")
		w.requireExactlyTheLeased()
	})
}

func TestAHangingListingDoesNotFailAnIssue(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.faults.always(opList, faultNamed(keepitFaults, "times out"))
		require.Contains(w.t, w.issue(readerPath, data{"lifetime": "10s"}).warnings, "could not be read back")
	})
}

func TestALeaseIsShortenedIfKeepitShortensItsToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.editBeforeListing(func(t *keepitsim.Token) { t.Lifetime = "PT10M" })
		for range 2 {
			l := w.issue(readerPath, nil)
			require.Contains(w.t, l.warnings, "shortened")
			require.Equal(w.t, 10*time.Minute-2*time.Second, l.secret.MaxTTL)
		}
	})
}

func TestAnEndlessTokenIsNotForgottenAtTheExpiryThatWasAskedFor(t *testing.T) {
	inMount(t, switches{IgnoreLifetime: true}, func(w *world) {
		w.faults.always(opDelete, faultNamed(keepitFaults, "500"))
		w.refused(w.tryRead(readerPath, data{"lifetime": "1m"}), http.StatusBadGateway, "no expiry")
		w.pass(30 * time.Minute)
		w.faults.follow(nil)
		w.pass(3 * time.Minute)
		w.requireExactlyTheLeased()
	})
}

func TestTuningTheMountShowsWithinATenthOfASecond(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		w.system.MaxLeaseTTLVal = 10 * time.Minute
		time.Sleep(100 * time.Millisecond)
		require.Equal(w.t, "PT10M", w.token(w.issue(readerPath, nil).name()).Lifetime)
	})
}
