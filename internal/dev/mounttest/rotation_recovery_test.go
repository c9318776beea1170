package mounttest

import (
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func answering(status int) fault {
	return fault{name: http.StatusText(status), keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: status}}
}

// failFor gives a fault to every call to Keepit, or to those of ops, for a while from now.
func (w *world) failFor(d time.Duration, f fault, ops ...string) {
	end := time.Now().Add(d)
	w.faults.follow(func(_ int, s step) fault {
		if s.storage || !time.Now().Before(end) || (len(ops) > 0 && !slices.Contains(ops, s.op)) {
			return fault{}
		}
		return f
	})
}

// requireNoRotationTrouble reads the metrics first, as status signs in and could itself end a doubt.
func (w *world) requireNoRotationTrouble() {
	w.t.Helper()
	metrics := w.scrape()
	require.Regexp(w.t, `root_rejected(\{.*\})? 0\n`, metrics)
	require.NotRegexp(w.t, `rotation_failures(\{.*\})? [1-9]`, metrics)
	status := w.read("status")
	require.Equal(w.t, "ok", status.text("verdict"), status.warnings)
}

func TestAMomentOfRejectionsStopsTheMountForFifteenSeconds(t *testing.T) {
	for _, status := range []int{http.StatusUnauthorized, http.StatusForbidden} {
		inMount(t, switches{}, func(w *world) {
			calls := w.sim.TotalCalls()
			w.failFor(9*time.Second, answering(status))
			for range 15 {
				w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "write working ones to config")
				time.Sleep(time.Second)
			}
			require.Equal(w.t, calls+2, w.sim.TotalCalls())
			w.requireServing()
			w.requireNoRotationTrouble()
		})
	}
}

func TestOneRejectedSignInOfTheRootStopsNothing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.faults.once(opWhoAmI, answering(http.StatusUnauthorized))
		require.True(w.t, w.status().Accepted)
		w.requireServing()
	})
}

func TestAnOutageAfterARejectionMakesNoPasswordWrong(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.failFor(time.Second, answering(http.StatusUnauthorized))
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
		w.failFor(10*time.Minute, answering(http.StatusServiceUnavailable))
		for range 60 {
			w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
			time.Sleep(10 * time.Second)
		}
		w.requireServing()
	})
}

func TestAnyWriteOfConfigEndsTheWaitOfTheRootAndOfStaticRoles(t *testing.T) {
	for _, fields := range []data{nil, {"verify_connection": false}} {
		inMount(t, switches{}, func(w *world) {
			w.takeOver(keepitsim.Token{})
			held := w.read(siemCreds).credentials()
			w.failFor(10*time.Minute, answering(http.StatusUnauthorized))
			w.refused(w.tryWrite("config", nil), http.StatusBadRequest, "check username and password")
			for end := time.Now().Add(10 * time.Minute); time.Now().Before(end); time.Sleep(10 * time.Second) {
				w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
				w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway)
			}
			w.write("config", fields)
			w.requireServing()
			require.Equal(w.t, held, w.read(siemCreds).credentials())
			w.requireNoRotationTrouble()
		})
	}
}

func TestAnIdleMountStopsReportingRejectionsThatHaveEnded(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.failFor(time.Second, answering(http.StatusUnauthorized))
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
		w.pass(time.Minute)
		w.requireNoRotationTrouble()

		w.setPassword(w.sim.Root().Name, changedAtKeepit)
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
		w.pass(time.Hour)
		tries := w.sim.FailedSignIns()
		w.pass(2 * time.Hour)
		require.Equal(w.t, tries, w.sim.FailedSignIns(), "a dead root is tried for ever")
		w.requireNoLockOut(0)
	})
}

func TestNoBriefRejectionRotatesAStaticPassword(t *testing.T) {
	for name, disturb := range map[string]func(w *world, token keepitsim.Token){
		"one sign-in": func(w *world, _ keepitsim.Token) { w.faults.once(opWhoAmI, answering(401)) },
		"every call":  func(w *world, _ keepitsim.Token) { w.failFor(9*time.Second, answering(401)) },
		"every sign-in, for a minute": func(w *world, _ keepitsim.Token) {
			w.failFor(time.Minute, answering(401), opWhoAmI)
		},
		"the token's account, for a minute": func(w *world, token keepitsim.Token) {
			w.sim.BreakAccount(token.Account, answering(401).keepit)
			time.AfterFunc(time.Minute, func() { w.sim.BreakAccount(token.Account, keepitsim.Fault{}) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				token := w.sim.AddToken(keepitsim.Token{Account: w.sim.AddSubaccount()})
				w.write("static-roles/siem", data{"username": token.Name, "account_id": token.Account, "rotation_period": "1h"})
				held := w.read(siemCreds).credentials()
				disturb(w, token)
				began := time.Now()
				for !w.tryRead(siemCreds, nil).ok() {
					require.Less(w.t, time.Since(began), 3*time.Minute)
					time.Sleep(5 * time.Second)
				}
				require.Equal(w.t, strings.Contains(name, "minute"), time.Since(began) > 10*time.Second)
				require.Equal(w.t, held, w.read(siemCreds).credentials())
				w.requireNoRotationTrouble()
			})
		})
	}
}

func TestReadersCannotUseUpTheTryOfARemedy(t *testing.T) {
	for name, remedy := range map[string]func(w *world, name string){
		"rotate-role": func(w *world, _ string) { w.write("rotate-role/siem", nil) },
		"a new role": func(w *world, name string) {
			w.delete("static-roles/siem")
			w.write("static-roles/siem", data{"username": name})
		},
		"an adoption": func(w *world, name string) {
			w.delete("static-roles/siem")
			w.write("static-roles/siem", data{"username": name, "skip_import_rotation": true, "password": changedAtKeepit})
		},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{Lag: 3 * time.Second}, func(w *world) {
				token := w.sim.AddToken(keepitsim.Token{})
				w.write("static-roles/siem", data{"username": token.Name})
				w.setPassword(token.Name, changedAtKeepit)
				for range 60 {
					w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway, "rotate-role/siem")
					time.Sleep(5 * time.Second)
				}
				remedy(w, token.Name)
				require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
				w.requireNoLockOut(0)
			})
		})
	}
}

func TestNewCredentialsEndTheFailuresOfADeadRoot(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rotation_period": "1h"})
		w.takeOver(keepitsim.Token{})
		w.sim.RemoveToken(w.sim.Root().Name)
		w.pass(2 * time.Hour)
		require.Contains(w.t, w.status().RotationError, "rejects the mount's root")
		require.Contains(w.t, w.status().Statics["siem"].Error, "rejects the mount's root")
		w.configure(w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin"}).Credentials(), nil)
		w.requireNoRotationTrouble()
		w.pass(time.Minute)
		require.Empty(w.t, w.read(siemCreds).warnings, "the rotation that was overdue is made")
	})
}

func TestTheFailuresOfAnOutageEndWithIt(t *testing.T) {
	for _, status := range []int{http.StatusInternalServerError, http.StatusServiceUnavailable} {
		inMount(t, switches{}, func(w *world) {
			w.configure(w.sim.Login(), data{"rotation_period": "1h"})
			w.takeOver(keepitsim.Token{})
			held := w.read(siemCreds).credentials()
			w.failFor(2*time.Hour+time.Second, answering(status))
			w.pass(2*time.Hour + time.Second)
			require.Regexp(w.t, `root_rotation_failures(\{.*\})? [1-9]`, w.scrape())
			w.requireServing()
			w.requireNoRotationTrouble()
			w.pass(time.Minute)
			require.False(w.t, w.sim.Accepts(w.sim.Login()) || w.sim.Accepts(held), "the back-off outlasts the outage")
		})
	}
}

func TestARotationOnRequestThatAnOutageStopsLeavesNothingInStatus(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.sim.SetDown(true)
		w.refused(w.tryWrite(rotateRootPath, nil), http.StatusBadGateway)
		w.refused(w.tryWrite("rotate-role/siem", nil), http.StatusBadGateway)
		w.sim.SetDown(false)
		w.requireNoRotationTrouble()
	})
}

func TestARotationThatAloneKeepsFailingStaysInStatus(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), data{"rotation_period": "1m"})
		w.faults.always(opList, answering(http.StatusServiceUnavailable))
		for minute := range 10 {
			w.pass(time.Minute)
			if shown := w.status().RotationError; minute > 0 {
				require.Contains(w.t, shown, "HTTP 503")
			}
		}
	})
}

func TestOneRefusedCreateDoesNotRuleAReplacementOut(t *testing.T) {
	creates := 1
	for refused := 0; refused < creates; refused++ {
		inMount(t, switches{}, func(w *world) {
			w.useExpiringRoot(data{"rotation_period": "P1Y"})
			faults := make([]keepitsim.Fault, refused+1)
			faults[refused] = answering(http.StatusBadRequest).keepit
			if refused == 0 {
				// A first rotation counts the creates, and the second is the one under test.
				w.write(rotateRootPath, nil)
				creates = w.sim.Calls(keepitsim.OpCreate)
				w.restart()
			}
			w.sim.FailNext(keepitsim.OpCreate, faults...)
			require.Equal(w.t, "replace", w.write(rotateRootPath, nil).text("method"), "create %d", refused)
			w.requireNoRotationTrouble()
		})
	}
}

func TestCallersCannotKeepAPasswordPendingThatKeepitFailsOn(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		name := w.takeOver(keepitsim.Token{}).Name
		w.system.SetPasswordPolicy("p", func() (string, error) { return "one-that-keepit-fails-on", nil })
		w.write("static-roles/siem", data{"password_policy": "p"})
		w.sim.Inject(func(call keepitsim.Call) (f keepitsim.Fault) {
			if strings.Contains(call.Body, "fails-on") {
				f = answering(http.StatusInternalServerError).keepit
			}
			return f
		})
		w.refused(w.tryWrite("rotate-role/siem", nil), http.StatusBadGateway, "HTTP 500")
		w.system.SetPasswordPolicy("p", func() (string, error) { return "from-the-corrected-policy", nil })
		for range 3 {
			time.Sleep(20 * time.Second)
			w.tryWrite("rotate-role/siem", nil)
		}
		require.Equal(w.t, "from-the-corrected-policy", w.token(name).Password)
	})
}

func TestATeardownNeverCallsALivingRootDeleted(t *testing.T) {
	for _, lasts := range []time.Duration{time.Second, 3 * time.Minute} {
		inMount(t, switches{}, func(w *world) {
			root := w.write(rotateRootPath, nil).text("username")
			var end time.Time
			w.sim.Inject(func(call keepitsim.Call) (f keepitsim.Fault) {
				if call.Op == keepitsim.OpDelete && end.IsZero() {
					end = time.Now().Add(lasts)
				}
				if time.Now().Before(end) {
					f = answering(http.StatusUnauthorized).keepit
				}
				return f
			})
			r := w.try(logical.DeleteOperation, "config", tearDown)
			w.refused(r, http.StatusBadGateway, "same command again")
			for ; !r.ok(); r = w.try(logical.DeleteOperation, "config", tearDown) {
				require.Less(w.t, time.Since(end), 3*time.Minute)
				time.Sleep(20 * time.Second)
			}
			require.Equal(w.t, true, r.data["root_deleted"])
			require.False(w.t, w.exists(root))
		})
	}
}

// writeAfterTrials asks again while a trial on throwaway tokens, which goes on without the request, is running.
func (w *world) writeAfterTrials(path string) reply {
	w.t.Helper()
	began := time.Now()
	r := w.tryWrite(path, nil)
	for ; !r.ok(); r = w.tryWrite(path, nil) {
		require.Less(w.t, time.Since(began), 20*time.Minute, r.err)
		w.refused(r, http.StatusTooManyRequests, "still being asked")
	}
	return r
}

func TestPasswordsAreManagedOnASlowKeepit(t *testing.T) {
	for _, latency := range []time.Duration{3 * time.Second, 22 * time.Second} {
		inMount(t, switches{}, func(w *world) {
			token := w.takeOver(keepitsim.Token{})
			w.sim.SetLatency(latency)
			require.Empty(w.t, w.configure(w.sim.Login(), nil).warnings)
			require.Equal(w.t, "login", w.storedConfig().Root.Kind.String())
			w.writeAfterTrials(rotateRootPath)
			require.Empty(w.t, w.read(siemCreds).warnings)
			w.writeAfterTrials("rotate-role/siem")
			require.Equal(w.t, w.token(token.Name).Credentials(), w.read(siemCreds).credentials())
			require.False(w.t, w.sim.Accepts(w.sim.Login()))
		})
	}
}

func TestTheRootIsReplacedOnASlowKeepit(t *testing.T) {
	for _, latency := range []time.Duration{3 * time.Second, 22 * time.Second} {
		inMount(t, switches{}, func(w *world) {
			old := w.useExpiringRoot(nil)
			w.sim.SetLatency(latency)
			r := w.writeAfterTrials(rotateRootPath)
			require.Equal(w.t, "replace", r.text("method"), r.warnings)
			w.sim.SetLatency(0)
			w.pass(3 * time.Minute)
			require.False(w.t, w.exists(old.Name))
			w.requireServing()
		})
	}
}

func TestCallsThatWaitedForASlowChangeOfTheRootShareASignIn(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), nil)
		w.faults.once(opUpdate, faultNamed(keepitFaults, "times out after"))
		w.sim.SetLatency(100 * time.Millisecond)
		together(9, func(i int) {
			if i == 0 {
				w.tryWrite(rotateRootPath, nil)
				return
			}
			time.Sleep(5 * time.Second)
			if _, r := w.tryIssue(readerPath, nil); !r.ok() {
				w.t.Errorf("%s", r.err)
			}
		})
		require.Zero(w.t, w.sim.FailedSignIns())
	})
}

func TestTheBackgroundPutsAChangeOfTheRootOffWhileCallsAreInFlight(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), data{"rotation_period": "1m"})
		w.issue(readerPath, nil)
		time.Sleep(59 * time.Second)
		w.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Slow, Delay: 22 * time.Second})
		var issued reply
		together(2, func(i int) {
			if i == 0 {
				_, issued = w.tryIssue(readerPath, nil)
			} else {
				w.pass(time.Second)
			}
		})
		w.must(issued)
		require.Zero(w.t, w.sim.FailedSignIns())
		w.pass(time.Minute)
		require.False(w.t, w.sim.Accepts(w.sim.Login()))
	})
}

func TestARevocationDoesNotWaitForAStuckChangeOfTheRoot(t *testing.T) {
	for _, stuck := range []string{opUpdate, opWhoAmI} {
		revokeDuringAStuckChange(t, stuck)
	}
}

func revokeDuringAStuckChange(t *testing.T, stuck string) {
	t.Helper()
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), nil)
		l := w.issue(readerPath, nil)
		w.faults.once(stuck, faultNamed(keepitFaults, "times out after"))
		var revoked reply
		together(2, func(i int) {
			if i == 0 {
				w.tryWrite(rotateRootPath, nil)
			} else {
				time.Sleep(time.Second)
				revoked = w.revoke(l)
			}
		})
		w.must(revoked)
		w.requireServing()
	})
}

func TestADeadRootIsNotSentInALoopToAKeepitTooSlowToSayWhy(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.setPassword(w.sim.Root().Name, changedAtKeepit)
		w.sim.SetLatency(18 * time.Second)
		for range 20 {
			w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
			time.Sleep(10 * time.Second)
		}
		w.requireNoLockOut(0)
	})
}

func TestATeardownFinishesOnASlowKeepit(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		root := w.write(rotateRootPath, nil).text("username")
		w.sim.SetLatency(22 * time.Second)
		for tries := 1; !w.try(logical.DeleteOperation, "config", tearDown).ok(); tries++ {
			require.Less(w.t, tries, 5)
		}
		require.False(w.t, w.exists(root))
	})
}

func TestAStormOfRequestsDoesNotKeepARotationOnRequestOut(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.write("config", data{"rate_limit": 2, "request_timeout": "10s"})
		w.sim.SetLatency(300 * time.Millisecond)
		var done atomic.Bool
		var rotations []reply
		together(60, func(client int) {
			if client == 0 {
				defer done.Store(true)
				time.Sleep(5 * time.Second)
				rotations = []reply{w.tryWrite("rotate-role/siem", nil), w.tryWrite(rotateRootPath, nil)}
			}
			for client > 0 && !done.Load() {
				w.tryIssue(readerPath, nil)
				time.Sleep(time.Second + time.Duration(client)*time.Millisecond)
			}
		})
		w.must(rotations[0])
		w.must(rotations[1])
	})
}
