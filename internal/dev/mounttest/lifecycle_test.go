package mounttest

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

var tearDown = data{"teardown": true}

// moveStorage does what OpenBao does for a move to another namespace: the
// entries go elsewhere, and the running plugin keeps its view.
func (w *world) moveStorage() {
	entries, old := w.snapshot(), w.storage
	w.storage = &logical.InmemStorage{}
	for key, value := range entries {
		require.NoError(w.t, w.storage.Put(context.Background(), &logical.StorageEntry{Key: key, Value: []byte(value)}))
		require.NoError(w.t, old.Delete(context.Background(), key))
	}
}

func TestNoCallbackWaitsForKeepit(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rotation_period": "1m"})
		w.takeOver(keepitsim.Token{})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		time.Sleep(2 * time.Hour)
		w.faults.always(opUpdate, faultNamed(keepitFaults, "times out after"))
		w.sim.SetLatency(time.Second)
		updates := w.sim.Calls(keepitsim.OpUpdate)
		for range 10 {
			before := time.Now()
			w.must(w.send(&logical.Request{Operation: logical.RollbackOperation}))
			require.Zero(w.t, time.Since(before))
			time.Sleep(700 * time.Millisecond)
		}
		require.Equal(w.t, updates+1, w.sim.Calls(keepitsim.OpUpdate), "one run at a time")

		before := time.Now()
		w.backend.Cleanup(context.Background())
		require.Zero(w.t, time.Since(before))
		calls := w.sim.TotalCalls()
		time.Sleep(time.Minute)
		require.Equal(w.t, calls, w.sim.TotalCalls(), "work outlives its mount")

		w.faults.follow(nil)
		w.restart()
		require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
		w.write("config", data{"rotation_period": 0})
		w.pass(settling)
		w.requireExactlyTheLeased()
	})
}

func TestALeaseThatRunsOutKeepsTheServerWaitingOnlyBriefly(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, data{"ttl": "5m"})
		time.Sleep(5 * time.Minute)
		w.sim.SetLatency(20 * time.Second)
		started := time.Now()
		w.refused(w.revoke(l), http.StatusBadGateway, "the deletion goes on")
		require.Equal(w.t, 3*time.Second, time.Since(started))
		time.Sleep(20 * time.Second)
		w.must(w.revoke(l))
		require.Equal(w.t, 1, w.sim.Calls(keepitsim.OpDelete))
		w.requireExactlyTheLeased()
	})
}

func TestTidySaysWhatItLeavesToTheSweep(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		require.Contains(w.t, w.write("tidy", nil).warnings, "the sweep still has 1 token")
	})
}

func TestATaintedMountRotatesNothingAndSaysSoOnce(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rotation_period": "1m"})
		w.takeOver(keepitsim.Token{})
		held, l := w.read(siemCreds).credentials(), w.issue(readerPath, nil)
		w.system.TaintedVal = true
		w.pass(3 * time.Hour)
		require.True(w.t, w.sim.Accepts(held) && w.sim.Accepts(w.sim.Root()))
		require.False(w.t, w.exists(l.name()))
		require.Equal(w.t, 1, strings.Count(w.public.String(), "revoke -force -prefix"))

		w.system.TaintedVal = false
		w.pass(time.Minute)
		require.False(w.t, w.sim.Accepts(held) || w.sim.Accepts(w.sim.Root()))
	})
}

func TestAMountThatIsTaintedDuringARotationKeepsItsPasswords(t *testing.T) {
	for name, c := range map[string]struct {
		switches
		path string
	}{
		"a static role":     {path: "rotate-role/siem"},
		"the root":          {path: rotateRootPath},
		"the root in place": {switches{CascadeDelete: true}, rotateRootPath},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, c.switches, func(w *world) {
				w.takeOver(keepitsim.Token{})
				held := w.read(siemCreds).credentials()
				w.sim.Observe(func(keepitsim.Call) { w.system.TaintedVal = true })
				w.refused(w.tryWrite(c.path, nil), http.StatusServiceUnavailable, "being disabled or moved")
				require.True(w.t, w.sim.Accepts(held) && w.sim.Accepts(w.sim.Root()))
			})
		})
	}
}

func TestAPasswordThatWasStoredAsTheMountMovedIsNeverSent(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		updates := w.sim.Calls(keepitsim.OpUpdate)
		move := sync.OnceFunc(w.moveStorage)
		w.faults.follow(func(_ int, s step) fault {
			if s.op == opPut {
				move()
			}
			return fault{}
		})
		w.refused(w.tryWrite("rotate-role/siem", nil), http.StatusServiceUnavailable, "plugin reload")
		require.Equal(w.t, updates, w.sim.Calls(keepitsim.OpUpdate))
	})
}

func TestAMountWhoseStorageHasMovedChangesNothingUntilItIsReloaded(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rotation_period": "10m"})
		w.takeOver(keepitsim.Token{})
		before := w.issue(readerPath, nil)
		w.moveStorage()
		during := w.issue(readerPath, nil) // Its record goes where nobody will look.
		time.Sleep(time.Second)

		tokens := w.sim.Tokens()
		for _, r := range []reply{
			w.tryRead(readerPath, nil), w.revoke(before), w.tryWrite(rotateRootPath, nil), w.tryWrite("rotate-role/siem", nil), w.tryWrite("tidy", nil),
			w.tryWrite("roles/new", data{"acl": "Audit"}), w.tryWrite("config", data{"rate_limit": 9}), w.try(logical.DeleteOperation, "config", tearDown),
		} {
			w.refused(r, http.StatusServiceUnavailable, "plugin reload")
		}
		for _, path := range []string{"config", "roles/new", "static-roles/new"} {
			_, _, err := w.backend.HandleExistenceCheck(context.Background(), &logical.Request{Operation: logical.CreateOperation, Path: path})
			require.NoError(w.t, err, "the server would answer a write to %s with a bare 500", path)
		}
		require.Contains(w.t, w.read("status").warnings, "plugin reload")
		time.Sleep(20 * time.Minute)
		w.periodic()
		require.Equal(w.t, tokens, w.sim.Tokens())

		w.restart()
		w.must(w.revoke(before))
		w.must(w.revoke(during))
		w.requireExactlyTheLeased()
		w.write(rotateRootPath, nil)
		w.requireServing()
	})
}

func TestALeaseIsEnoughToDeleteItsToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		empty := w.snapshot()
		present, released, refused := w.issue(readerPath, nil), w.issue(readerPath, nil), w.issue(readerPath, nil)
		present.data = data{"username": present.name()}
		released.secret.InternalData = data{"format": 1, "role": "reader", "token_id": released.text("token_id"), "secret_type": "keepit_token"}
		w.restore(empty)
		w.must(w.revoke(present))
		w.must(w.revoke(released))
		w.sim.SetDown(true)
		w.refused(w.revoke(refused), http.StatusBadGateway)
		w.leases.remove(refused)
		w.sim.SetDown(false)
		w.pass(time.Minute)
		w.requireExactlyTheLeased()
	})
}

func TestTeardownLeavesNothingOfVaultsMaking(t *testing.T) {
	for name, c := range map[string]struct {
		switches
		login, rotate, deleted bool
	}{
		"a root that Vault made":     {rotate: true, deleted: true},
		"the operator's token":       {},
		"that one, changed in place": {switches: switches{CascadeDelete: true}, rotate: true},
		"a login":                    {login: true, rotate: true},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, c.switches, func(w *world) {
				if c.login {
					w.configure(w.sim.Login(), nil)
				}
				if c.rotate {
					w.write(rotateRootPath, nil)
				}
				siem, root := w.takeOver(keepitsim.Token{}), w.storedConfig().Username
				held, l := w.read(siemCreds).credentials(), w.issue(readerPath, nil)
				w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
				w.refused(w.try(logical.DeleteOperation, "config", data{"teardown": true, "force": true}), http.StatusBadRequest, "either")

				r := w.must(w.try(logical.DeleteOperation, "config", tearDown))
				require.Equal(w.t, viaJSON(data{"deleted_tokens": 2, "root_deleted": c.deleted, "static_tokens": data{"siem": siem.Name}}), r.data)
				require.Equal(w.t, c.rotate && !c.deleted, strings.Contains(r.warnings, "nobody knows"))
				require.Equal(w.t, !c.deleted, w.exists(root))
				require.Empty(w.t, w.marked())
				require.Nil(w.t, w.read("config").data)

				w.restart()
				calls := w.sim.TotalCalls()
				w.must(w.revoke(l))
				w.must(w.try(logical.DeleteOperation, "config", tearDown))
				w.pass(2 * time.Hour)
				require.Equal(w.t, calls, w.sim.TotalCalls())
				require.True(w.t, w.sim.Accepts(held))
			})
		})
	}
}

func TestTeardownFinishesWhereverItFailed(t *testing.T) {
	atEveryStep(t, trial{prepare: func(w *world) (func(), func()) {
		w.configure(w.sim.Root(), nil)
		w.write("roles/reader", data{"acl": readerACL, "lifetime": "1h"})
		w.write(rotateRootPath, nil)
		l := w.issue(readerPath, nil)
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Status, Status: 503}) // Its record outlasts the teardown.
		time.Sleep(time.Minute)
		return func() { w.try(logical.DeleteOperation, "config", tearDown) }, func() {
			time.Sleep(2 * time.Minute)
			w.must(w.try(logical.DeleteOperation, "config", tearDown))
			require.Empty(w.t, w.marked())
			w.must(w.revoke(l))
		}
	}})
}

func TestAnUnfinishedTeardownIssuesNothingUntilItIsCalledOff(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.sim.SetDown(true)
		w.refused(w.try(logical.DeleteOperation, "config", tearDown), http.StatusBadGateway, "same command again")
		w.sim.SetDown(false)
		w.refused(w.renew(l, 0), http.StatusBadRequest, "has been ended")
		w.restart()
		w.refused(w.tryRead(readerPath, nil), http.StatusBadRequest, "being torn down")
		w.refused(w.tryWrite(rotateRootPath, nil), http.StatusBadRequest, "being torn down")
		require.Contains(w.t, w.write("config", nil).warnings, "called off")
		w.requireServing()
	})
}

func TestTeardownEndsIssuesInFlight(t *testing.T) {
	inMount(t, switches{Lag: lag}, func(w *world) {
		w.sim.SetLatency(400 * time.Millisecond)
		together(20, func(i int) {
			if time.Sleep(time.Duration(i) * 100 * time.Millisecond); i != 10 {
				w.tryIssue(readerPath, nil)
			} else if r := w.try(logical.DeleteOperation, "config", tearDown); !r.ok() {
				w.t.Errorf("%s", r.err)
			}
		})
		require.NotEmpty(w.t, w.leases.all())
		require.Empty(w.t, w.marked())
	})
}

func TestAnOutageDoesNotKeepARoleFull(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"max_tokens": 4})
		w.issue(readerPath, nil)
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Late, Delay: 5 * time.Minute})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		w.sim.Inject(func(keepitsim.Call) keepitsim.Fault { return keepitsim.Fault{Kind: keepitsim.Status, Status: 503} })
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
		full := w.tryRead(readerPath, nil)
		w.refused(full, http.StatusTooManyRequests, "1 live and 3 uncertain")
		require.NotContains(w.t, full.err, "revoke")

		w.sim.Inject(nil)
		time.Sleep(12 * time.Second)
		for range 3 {
			w.issue(readerPath, nil)
		}
		require.Len(w.t, w.marked(), 4)
		w.refused(w.tryRead(readerPath, nil), http.StatusTooManyRequests, "4 live and 0 uncertain", "revoke a lease")
		w.pass(settling)
		w.requireExactlyTheLeased()
	})
}

func TestEveryLogLineNamesTheIssuer(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write(rotateRootPath, nil)
		require.Regexp(w.t, `rotated: issuer_id=`+w.read("status").text("issuer_id"), w.public.String())
	})
}

func TestARequestIsAnsweredBeforeTheServerCancelsIt(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		require.Contains(w.t, w.write("config", data{"request_timeout": "5m"}).warnings, "90 seconds")
		l := w.issue(readerPath, nil)
		w.takeOver(keepitsim.Token{})
		w.sim.Inject(func(keepitsim.Call) keepitsim.Fault { return keepitsim.Fault{Kind: keepitsim.Hang} })
		for i, ask := range []func() reply{
			func() reply { return w.tryRead(readerPath, nil) }, func() reply { return w.revoke(l) },
			func() reply { return w.tryWrite("config", nil) }, func() reply { return w.tryWrite(rotateRootPath, nil) },
			func() reply { return w.tryWrite("rotate-role/siem", nil) }, func() reply { return w.tryWrite("tidy", nil) },
		} {
			started := time.Now()
			w.refused(ask(), http.StatusBadGateway, "in time")
			require.LessOrEqual(w.t, time.Since(started), 85*time.Second, i)
		}
	})
}

func TestADescriptionThatIsTooLongForOneCallerIsCut(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"descr": strings.Repeat("x", 241) + "{{.DisplayName}}æææ"})
		l := w.issue(readerPath, nil)
		descr := w.token(l.name()).Descr
		require.Equal(w.t, l.text("token_id"), marker.In(descr).TokenID)
		require.True(w.t, strings.HasSuffix(descr, "xapprole-appæ"), descr)
	})
}

func TestAnEventAboutAWriteSaysWhereToReadIt(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		w.write(rotateRootPath, nil)
		w.takeOver(keepitsim.Token{})
		events := w.sentEvents()
		require.Len(w.t, events, 6)
		for _, event := range events {
			require.NotEmpty(w.t, w.read(event.Event.GetMetadata().GetFields()["data_path"].GetStringValue()).data, event.Type)
		}
		require.Len(w.t, w.list("roles/", data{"limit": -1}), 1)
	})
}
