package mounttest

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These tests are about what a revocation takes as proof, and what it does without any.

func TestAGatewaysAnswerToADeleteIsSettledByAListing(t *testing.T) {
	for kind, deletes := range map[keepitsim.FaultKind]bool{
		keepitsim.GatewayText: false, keepitsim.GatewayJSON: false, keepitsim.GatewayPage: false,
		keepitsim.GatewayTextAfter: true, keepitsim.GatewayJSONAfter: true, keepitsim.GatewayPageAfter: true,
	} {
		inMount(t, switches{}, func(w *world) {
			l := w.issue(readerPath, nil)
			time.Sleep(2 * time.Minute)
			w.faults.once(opDelete, fault{name: "gateway", keepit: keepitsim.Fault{Kind: kind}})
			r := w.revoke(l)
			require.Equal(w.t, deletes, r.ok(), r.err)
			require.Equal(w.t, deletes, len(w.list("tokens/", nil)) == 0)
			w.leases.remove(l)
			w.pass(time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestARevocationNeverDeletesAnOlderTokenWithACopyOfItsDescription(t *testing.T) {
	for name, older := range map[string]func(*world) string{
		"a login":         func(w *world) string { return w.sim.Login().Name },
		"another lease's": func(w *world) string { return w.issue(readerPath, nil).name() },
		"one like it": func(w *world) string {
			defer time.Sleep(2 * time.Minute)
			return w.sim.AddToken(keepitsim.Token{ACL: readerACL, Lifetime: "PT1H"}).Name
		},
		"one that is a little older": func(w *world) string {
			defer time.Sleep(5 * time.Second)
			return w.sim.AddToken(keepitsim.Token{ACL: "Audit"}).Name
		},
		"a static role's": func(w *world) string {
			name := w.sim.AddToken(keepitsim.Token{ACL: "Audit"}).Name
			w.write("static-roles/siem", data{"username": name, "rotation_period": "24h"})
			return name
		},
	} {
		for _, renamed := range []bool{false, true} {
			t.Run(fmt.Sprint(name, renamed), func(t *testing.T) {
				inMount(t, switches{}, func(w *world) {
					other, l := older(w), w.issue(readerPath, nil)
					descr := w.token(l.name()).Descr
					w.sim.EditToken(other, func(t *keepitsim.Token) { t.Descr = descr })
					if renamed {
						w.sim.RenameToken(l.name(), "renamed")
					} else {
						w.sim.RemoveToken(l.name())
					}
					time.Sleep(2 * time.Minute)
					w.must(w.revoke(l))
					require.True(w.t, w.exists(other))
					require.False(w.t, w.exists("renamed"))
					require.NotContains(w.t, w.list("tokens/", nil), l.text("token_id"))
				})
			})
		}
	}
}

// leaveOnlyLogins makes a login the root, in an account without API tokens.
func (w *world) leaveOnlyLogins() {
	w.configure(w.sim.Login(), nil)
	for _, token := range w.sim.Tokens() {
		if !token.Primary {
			w.sim.RemoveToken(token.Name)
		}
	}
}

func TestUnderALoginRootSpentTokensDoNotFillMaxTokens(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		inMount(t, switches{}, func(w *world) {
			w.leaveOnlyLogins()
			w.write("roles/reader", data{"singleuse": true, "max_tokens": 1})
			for range 3 {
				l := w.issue(readerPath, nil)
				w.sim.RemoveToken(l.name())
				time.Sleep(2 * time.Minute)
				if restarts { // Nothing then shows that this root is given API tokens.
					w.restart()
				}
				require.Equal(w.t, !restarts, w.revoke(l).ok())
				if restarts {
					w.pass(time.Minute)
				}
			}
			w.issue(readerPath, nil)
			w.pass(3 * time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestAFailedCreateInAnEmptyAccountIsSoughtEverLessOften(t *testing.T) {
	for _, hasShownTokens := range []bool{true, false} {
		inMount(t, switches{}, func(w *world) {
			customer := w.addCustomers(1)[0]
			w.write("roles/all", data{"lifetime": "24h", "max_tokens": 1})
			if hasShownTokens {
				w.must(w.revoke(w.issue("creds/all/"+customer, nil)))
			}
			w.faults.once(opCreate, faultNamed(keepitFaults, "times out"))
			w.refused(w.tryRead("creds/all/"+customer, nil), http.StatusBadGateway)
			calls := w.sim.TotalCalls()
			w.pass(15 * time.Minute)
			require.Equal(w.t, hasShownTokens, len(w.list("tokens/", nil)) == 0)
			require.Regexp(w.t, `(?m)^keepit_oldest_cleanup_age_seconds\S* 0$`, w.scrape())
			w.pass(24 * time.Hour)
			require.Less(w.t, w.sim.TotalCalls()-calls, 40)
			require.Empty(w.t, w.list("tokens/", nil))
		})
	}
}

func TestListingsThatLoseEveryonesTokensAtOnceProveNothing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), nil)
		l := w.issue(readerPath, nil)
		time.Sleep(2 * time.Minute)
		w.sim.RenameToken(l.name(), "renamed")
		w.sim.SetSwitches(switches{ListHidesSecondary: true})
		w.refused(w.revoke(l), http.StatusBadGateway, "leaves out API tokens")
		w.sim.SetSwitches(switches{})
		w.pass(time.Minute)
		require.False(w.t, w.exists("renamed"))
	})
}

func TestARevocationThatCannotReadStorageIsNotLost(t *testing.T) {
	for _, keepitIsDown := range []bool{false, true} {
		inMount(t, switches{}, func(w *world) {
			l := w.issue(readerPath, nil)
			w.faults.always(opGet, faultNamed(storageFaults, "fails"))
			w.sim.SetDown(keepitIsDown)
			w.revoke(l)
			require.Equal(w.t, keepitIsDown, w.exists(l.name()))
			w.leases.remove(l)
			w.faults.follow(nil)
			w.sim.SetDown(false)
			w.pass(time.Minute)
			w.requireExactlyTheLeased()
		})
	}
}

func TestATokenInADeletedAccountIsRevokedAndStaysOnShowUntilItsExpiry(t *testing.T) {
	for _, s := range []switches{{}, {DeletedAccountIs404: true}} {
		inMount(t, s, func(w *world) {
			ids := w.addCustomers(2)
			w.write("roles/all", data{"max_tokens": 20})
			for range 20 {
				w.issue("creds/all/"+ids[0], nil)
			}
			time.Sleep(time.Minute)
			w.sim.DeleteAccount(ids[0])
			for _, l := range w.leases.all() {
				w.must(w.revoke(l))
			}
			w.restart()
			w.must(w.revoke(w.issue("creds/all/"+ids[1], nil)))
			calls := w.sim.TotalCalls()
			w.pass(7 * time.Hour)
			require.Less(w.t, w.sim.TotalCalls()-calls, 30*4, "a delete and a listing, each with a sign-in, ever less often")
			shown := w.list("tokens/", nil)
			require.Len(w.t, shown, 20)
			require.Equal(w.t, "out_of_reach", w.read("tokens/"+shown[0]).text("state"))
			require.Zero(w.t, w.status().Owed)
			require.Empty(w.t, w.status().CleanUpError)
			w.pass(time.Hour + time.Minute)
			require.Empty(w.t, w.list("tokens/", nil))
		})
	}
}

func TestAnAccountThatIsOutOfReachBlocksNoTeardown(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		l := w.issue("creds/all/"+customer, nil)
		time.Sleep(time.Minute)
		w.sim.MoveAway(customer)
		require.Contains(w.t, w.must(w.try(logical.DeleteOperation, "config", data{"teardown": true})).warnings, "no longer reaches")
		w.must(w.revoke(l))
	})
}

func TestA404FromAnAccountThatIsStillListedProvesNothing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		l := w.issue("creds/all/"+customer, nil)
		time.Sleep(2 * time.Minute)
		w.sim.BreakAccount(customer, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusNotFound})
		w.refused(w.revoke(l), http.StatusBadGateway, "HTTP 404")
		require.Equal(w.t, 1, w.status().Owed)
	})
}

func TestTheSweepDeletesTokensOfAnAccountThatComesBackIntoReach(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		for range 20 {
			w.issue("creds/all/"+customer, nil)
		}
		time.Sleep(time.Minute)
		w.sim.BreakAccount(customer, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusNotFound})
		// The simulator cannot bring an account back, so the records are set as if it had left.
		entries := w.snapshot()
		for key, entry := range entries {
			entries[key] = strings.Replace(entry, `"state":"live"`, `"state":"out_of_reach"`, 1)
		}
		w.restore(entries)
		for _, l := range w.leases.all() {
			w.must(w.revoke(l))
		}
		w.pass(5 * time.Minute)
		require.Len(w.t, w.marked(), 20)
		w.sim.BreakAccount(customer, keepitsim.Fault{})
		w.pass(time.Minute)
		w.requireExactlyTheLeased()
	})
}
