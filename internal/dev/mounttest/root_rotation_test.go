package mounttest

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/store"
)

const rotateRootPath = "config/rotate-root"

func (w *world) useExpiringRoot(more data) keepitsim.Token {
	root := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin", Lifetime: "PT3H"})
	w.configure(root.Credentials(), more)
	return root
}

func TestAnAPITokenRootIsReplacedWhichRenewsItsLife(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		old := w.useExpiringRoot(nil)
		time.Sleep(2 * time.Hour)
		w.issue(readerPath, nil)
		r := w.write(rotateRootPath, nil)
		root := w.token(w.storedConfig().Username)
		require.Equal(w.t, data{"method": "replace", "username": root.Name, "expires_at": "2000-01-01T05:00:08Z"}, r.data)
		require.Equal(w.t, []string{"MasterAdmin", "PT3H"}, []string{root.ACL, root.Lifetime})
		require.False(w.t, w.sim.Accepts(old.Credentials()))
		w.requireExactlyTheLeased()
		w.requireServing()
	})
}

func TestARootThatCannotSafelyBeReplacedIsChangedInPlace(t *testing.T) {
	for why, s := range map[string]switches{
		"also ends those that it made":     {CascadeDelete: true, UpdateClearsLifetime: true},
		"the one that made it expires":     {ChildEndsWithParent: true},
		"that the root made cannot create": {OnlyFirstGenerationCreates: true},
		"the root cannot create tokens":    {OnlyLoginCreates: true},
		"cannot delete the one":            {DeleteMissesSecondary: true},
		"not like the old one":             {ForcePrimary: true},
		"could not be tried":               {IgnoreLifetime: true},
	} {
		t.Run(why, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				old := w.useExpiringRoot(nil)
				l := w.issue(readerPath, nil)
				w.sim.SetSwitches(s)
				r := w.write(rotateRootPath, nil)
				require.Equal(w.t, data{"method": "in_place", "username": old.Name, "expires_at": "2000-01-01T03:00:00Z"}, r.data)
				require.Contains(w.t, r.warnings, why)
				require.Contains(w.t, r.warnings, "rotation cannot renew it")
				require.False(w.t, w.sim.Accepts(old.Credentials()))
				require.Equal(w.t, old.End(), w.token(old.Name).End())
				require.True(w.t, w.sim.Accepts(l.credentials()))
			})
		})
	}
}

func TestALoginIsChangedInPlaceByThePasswordPolicy(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.system.SetPasswordPolicy("p", func() (string, error) { return "from-the-policy", nil })
		login := w.sim.Login()
		w.configure(login, data{"password_policy": "p"})
		require.Equal(w.t, "in_place", w.write(rotateRootPath, nil).text("method"))
		require.Equal(w.t, "from-the-policy", w.token(login.Name).Password)
		require.Zero(w.t, w.sim.FailedSignIns())
		w.requireServing()
	})
}

func TestRotatingUnderLoadFailsNoRead(t *testing.T) {
	for name, s := range map[string]switches{"replace": {}, "in_place": {CascadeDelete: true}, "403": {CascadeDelete: true, RejectWith403: true}} {
		t.Run(name, func(t *testing.T) {
			s.LockOutAfter = 5
			inMount(t, s, func(w *world) {
				w.sim.SetLatency(50 * time.Millisecond)
				var done atomic.Bool
				var reads atomic.Int64
				together(33, func(client int) {
					if client == 0 {
						defer done.Store(true)
						for range 3 {
							if r := w.tryWrite(rotateRootPath, nil); !r.ok() {
								w.t.Errorf("rotation: %s", r.err)
							}
						}
					}
					for time.Sleep(time.Duration(client) * time.Millisecond); client > 0 && !done.Load(); reads.Add(1) {
						l, r := w.tryIssue(readerPath, nil)
						if l != nil && client%2 == 0 {
							r = w.revoke(l)
						}
						if !r.ok() {
							w.t.Errorf("client: %s", r.err)
							return
						}
					}
				})
				require.Greater(w.t, reads.Load(), int64(100))
				w.requireExactlyTheLeased()
			})
		})
	}
}

func TestTheRootRotatesByItselfOnSchedule(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), data{"rotation_period": "1h"})
		require.Equal(w.t, "2000-01-01T01:00:00Z", w.status().NextRotation)
		w.pass(59 * time.Minute)
		require.Zero(w.t, w.sim.Calls(keepitsim.OpUpdate))
		w.restart()
		w.pass(2*time.Hour + time.Minute)
		require.Equal(w.t, 3, w.sim.Calls(keepitsim.OpUpdate))
	})
}

func TestTheRootIsRenewedAheadOfItsExpiryForDays(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.useExpiringRoot(data{"rotation_period": "P1Y", "verify_connection": false})
		w.pass(72 * time.Hour)
		w.requireServing()
		w.requireExactlyTheLeased()
		require.Empty(w.t, w.status().RotationError)
	})
}

func TestARootThatCannotBeRenewedIsNotRotatedEveryMinute(t *testing.T) {
	inMount(t, switches{CascadeDelete: true}, func(w *world) {
		w.useExpiringRoot(data{"rotation_period": "P1Y"})
		w.pass(170 * time.Minute)
		require.Equal(w.t, 1, w.sim.Calls(keepitsim.OpUpdate))
		require.Contains(w.t, w.read("status").warnings, "rotation cannot renew it")
	})
}

func TestAFailingRotationBacksOffAndShowsInStatus(t *testing.T) {
	inMount(t, switches{NoSelfUpdate: true}, func(w *world) {
		w.configure(w.sim.Login(), data{"rotation_period": "1m"})
		w.pass(time.Hour)
		require.LessOrEqual(w.t, w.sim.Calls(keepitsim.OpUpdate), 8)
		require.Contains(w.t, w.status().RotationError, "change a password")
		require.Equal(w.t, 1, strings.Count(w.public.String(), "[ERROR]"))
		require.Empty(w.t, w.storedConfig().Pending)

		w.sim.SetSwitches(switches{})
		w.pass(16 * time.Minute)
		require.Empty(w.t, w.status().RotationError)
	})
}

func TestTheOldBootstrapPasswordIsIgnoredAndBreaksNothing(t *testing.T) {
	for _, login := range []bool{false, true} {
		inMount(t, switches{}, func(w *world) {
			bootstrap := w.sim.Root()
			if login {
				bootstrap = w.sim.Login()
			}
			w.configure(bootstrap, nil)
			for range store.KeptDigests + 1 {
				w.write(rotateRootPath, nil)
			}
			failures, root := w.sim.FailedSignIns(), w.storedConfig()
			for _, more := range []data{{"rate_limit": 500}, {"verify_connection": false}} {
				require.Contains(w.t, w.configure(bootstrap, more).warnings, "rotated this password away")
			}
			w.refused(w.tryWrite("config", configFor(bootstrap, data{"host": "https://other.test"})), http.StatusBadRequest, "rotated this password away")
			require.Equal(w.t, failures, w.sim.FailedSignIns())
			require.Equal(w.t, []string{root.Username, root.Password}, []string{w.storedConfig().Username, w.storedConfig().Password})
			require.Equal(w.t, root.LastRotation, w.storedConfig().LastRotation)
			require.EqualValues(w.t, "500", w.read("config").data["rate_limit"])
			w.requireServing()

			// An operator who has set it again at Keepit can say so.
			name := w.storedConfig().Username
			w.sim.EditToken(name, func(t *keepitsim.Token) { t.Password = bootstrap.Password })
			w.write("config", data{"password": bootstrap.Password, "force": true})
			w.requireServing()
		})
	}
}

func TestAChangeThatLandsLateCannotUndoALaterOne(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), nil)
		w.faults.once(opUpdate, faultNamed(keepitFaults, "lands late"))
		w.refused(w.tryWrite(rotateRootPath, nil), http.StatusBadGateway, "tried again")
		w.requireServing()
		w.write(rotateRootPath, nil) // It sends the same password again.
		w.refused(w.tryWrite(rotateRootPath, nil), http.StatusTooManyRequests, "could still undo")
		w.pass(settling)
		w.write(rotateRootPath, nil)
		w.requireServing()
	})
}

func TestWritingConfigKeepsAnUnfinishedChange(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), nil)
		w.faults.once(opUpdate, faultNamed(keepitFaults, "dies after"))
		w.tryWrite(rotateRootPath, nil)
		w.write("config", data{"rate_limit": 100})
		w.requireServing()
		require.Contains(w.t, w.status().RotationError, "unfinished")
		w.pass(time.Minute)
		require.Empty(w.t, w.status().RotationError)
		require.Empty(w.t, w.storedConfig().Pending)
	})
}

func TestALoginThatWasResetToItsFirstPasswordIsToldTheWayBack(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		login := w.sim.Login()
		w.configure(login, nil)
		w.write(rotateRootPath, nil)
		w.setPassword(login.Name, login.Password)
		for range 5 {
			w.tryRead(readerPath, nil)
			w.refused(w.tryWrite("config", configFor(login, nil)), http.StatusBadRequest, "force=true")
		}
		require.Contains(w.t, w.configure(login, data{"force": true}).warnings, "force: Vault has rotated this password away")
		w.requireServing()
	})
}

func TestARootsHiddenEndIsKeptWhereItIsKnown(t *testing.T) {
	for method, s := range map[string]switches{"replace": {}, "in_place": {CascadeDelete: true, UpdateClearsLifetime: true}} {
		for _, known := range []bool{true, false} {
			t.Run(fmt.Sprint(method, ", known ", known), func(t *testing.T) {
				s.ListHidesExpires = !known
				inMount(t, s, func(w *world) {
					root := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin", Expires: time.Now().Add(48 * time.Hour)})
					w.configure(root.Credentials(), nil)
					s.ListHidesExpires = true
					w.sim.SetSwitches(s)
					r := w.write(rotateRootPath, nil)
					require.Equal(w.t, method, r.text("method"))
					if known {
						require.WithinDuration(w.t, root.End(), w.token(r.text("username")).End(), time.Minute)
						require.NotEmpty(w.t, r.text("expires_at"))
					} else {
						require.Contains(w.t, r.warnings, "may now never expire")
					}
				})
			})
		}
	}
	inMount(t, switches{}, func(w *world) {
		require.Empty(w.t, w.write(rotateRootPath, nil).warnings, "this Keepit shows an expires wherever there is one")
	})
}

func TestARootThatWasRefusedARenewalOnceIsRenewedBeforeItExpires(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.useExpiringRoot(data{"rotation_period": "P1Y"})
		w.sim.SetSwitches(switches{OnlyLoginCreates: true})
		w.pass(125 * time.Minute)
		require.Equal(w.t, 1, w.sim.Calls(keepitsim.OpUpdate))
		w.sim.SetSwitches(switches{})
		w.pass(2 * time.Hour)
		w.requireServing()
		w.requireExactlyTheLeased()
	})
}

func TestTheRootThatStorageEndsUpWithIsNeverDeleted(t *testing.T) {
	for _, failures := range []int{1, 2} {
		inMount(t, switches{}, func(w *world) {
			// The write of the new root fails, and commits 30 seconds later.
			late := &lateStorage{Storage: w.storage, old: w.sim.Root().Password, failures: failures}
			w.process.storage = late
			w.tryWrite(rotateRootPath, nil)
			require.Less(w.t, late.failures, failures)
			w.tryRead("config", nil)
			w.pass(settling)
			require.NotEqual(w.t, w.sim.Root().Name, w.storedConfig().Username)
			w.restart()
			w.requireServing()
			w.requireExactlyTheLeased()
			require.False(w.t, w.sim.Accepts(w.sim.Root()))
		})
	}
}

// lateStorage fails the first writes of a config without the old password, and commits them later.
type lateStorage struct {
	logical.Storage
	old      string
	failures int
}

func (s *lateStorage) Put(ctx context.Context, entry *logical.StorageEntry) error {
	var cfg store.Config
	if entry.Key != store.ConfigKey || json.Unmarshal(entry.Value, &cfg) != nil || cfg.Password == s.old || s.failures == 0 {
		return s.Storage.Put(ctx, entry)
	}
	s.failures--
	time.AfterFunc(30*time.Second, func() { _ = s.Storage.Put(ctx, entry) })
	return errInjected
}

func TestARootEndsWithItsOwnerAtTheLatest(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		owner := w.sim.AddToken(keepitsim.Token{Primary: true, ACL: "MasterAdmin", Expires: time.Now().Add(3 * time.Hour)})
		root := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin", Lifetime: "P1Y", Parent: owner.Name})
		require.Contains(w.t, w.configure(root.Credentials(), data{"rotation_period": "30d"}).warnings, "the user that owns the root credential expires at 2000-01-01T03:00:00Z")
		w.pass(170 * time.Minute)
		require.Zero(w.t, w.sim.Calls(keepitsim.OpCreate), "a new root would live no longer")
		r := w.write(rotateRootPath, nil)
		require.Equal(w.t, "2000-01-01T03:00:00Z", r.text("expires_at"))
		require.Equal(w.t, "PT8784H", w.token(r.text("username")).Lifetime)

		w.takeOver(keepitsim.Token{Parent: owner.Name})
		require.Equal(w.t, "2000-01-01T03:00:00Z", w.read(siemCreds).text("expires_at"))
	})
}
