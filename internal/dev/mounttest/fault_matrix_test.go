package mounttest

import (
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/rotation"
)

// settling is long enough for a request to land late, and for the sweep to stop looking.
const settling = 13 * time.Minute

// trial is an operation to be cut short.
type trial struct {
	switches switches
	// prepare sets the world up, and returns the operation and the check that follows it.
	prepare func(w *world) (operation func(), check func())
	// only picks the faults to try; nil is all.
	only func(fault) bool
}

// atEveryStep runs the trial once to learn its steps, and then once for each
// fault at each of them.
func atEveryStep(t *testing.T, tr trial) {
	t.Helper()
	run := func(t *testing.T, decide func(int, step) fault) (steps []step) {
		inWorld(t, tr.switches, func(w *world) {
			operation, check := tr.prepare(w)
			blindSpots := 0
			w.faults.follow(func(n int, s step) fault {
				f := decide(n, s)
				if f.dies || (f.name != "" && s.op == opWhoAmI) {
					blindSpots++
				}
				return f
			})
			operation()
			steps = w.faults.taken()
			w.faults.follow(nil)
			check()
			w.requireNoLockOut(blindSpots)
		})
		return steps
	}
	steps := run(t, func(int, step) fault { return fault{} })
	require.NotEmpty(t, steps)
	for at, planned := range steps {
		for _, f := range planned.faults() {
			if tr.only != nil && !tr.only(f) {
				continue
			}
			run(t, func(n int, s step) fault {
				if n == at && s.storage == planned.storage {
					return f
				}
				return fault{}
			})
			if t.Failed() {
				t.Fatalf("with step %d of %v: %s %s", at, steps, planned.op, f.name)
			}
		}
	}
}

func TestNoTokenIsForgottenWhereverAnIssueFails(t *testing.T) {
	for _, mode := range []string{"generated", "assigned"} {
		for _, cold := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, just started %v", mode, cold), func(t *testing.T) {
				atEveryStep(t, trial{prepare: func(w *world) (func(), func()) {
					w.configure(w.sim.Root(), nil)
					w.write("roles/reader", data{"acl": readerACL, "lifetime": "1h", "credential_mode": mode, "max_tokens": 5})
					w.issue(readerPath, nil)
					if cold {
						w.restart()
					}
					operation := func() {
						if l, r := w.tryIssue(readerPath, data{"ttl": "5m"}); l != nil {
							w.renew(l, time.Hour)
						} else {
							require.Contains(w.t, []int{http.StatusTooManyRequests, http.StatusInternalServerError, http.StatusBadGateway}, r.status, r.err)
						}
					}
					return operation, func() {
						require.LessOrEqual(w.t, len(w.marked()), 2, "a create was repeated")
						w.pass(settling)
						w.requireExactlyTheLeased()
						w.requireServing()
					}
				}})
			})
		}
	}
}

func TestNoTokenIsForgottenWhereverARevocationFails(t *testing.T) {
	for _, alreadyGone := range []bool{false, true} {
		t.Run(fmt.Sprintf("already gone %v", alreadyGone), func(t *testing.T) {
			atEveryStep(t, trial{prepare: func(w *world) (func(), func()) {
				w.configure(w.sim.Root(), nil)
				w.write("roles/reader", data{"acl": readerACL, "lifetime": "1h"})
				w.issue(readerPath, nil)
				l := w.issue(readerPath, data{"ttl": "5m"})
				if alreadyGone {
					w.sim.RemoveToken(l.name())
				}
				w.restart()
				operation := func() {
					if w.revoke(l).ok() {
						require.False(w.t, w.sim.Accepts(l.credentials()), "revoked, and not gone")
					}
					w.leases.remove(l) // Vault gives up at once.
				}
				return operation, func() {
					w.pass(settling)
					w.requireExactlyTheLeased()
				}
			}})
		})
	}
}

func TestNoTokenIsForgottenWhereverTheSweepFails(t *testing.T) {
	atEveryStep(t, trial{prepare: func(w *world) (func(), func()) {
		w.configure(w.sim.Root(), nil)
		w.write("roles/reader", data{"acl": readerACL, "lifetime": "1h"})
		w.issue(readerPath, nil)
		w.faults.once(opCreate, faultNamed(keepitFaults, "cut off after"))
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway)
		return w.periodic, func() {
			w.pass(settling)
			w.requireExactlyTheLeased()
		}
	}})
}

// eachSwitch returns the friendliest Keepit, and one for each of the simulator's switches.
func eachSwitch() map[string]switches {
	all := map[string]switches{"no switch": {}}
	numbers := map[string]int64{
		"MaxDescr": 40, "RefuseDescrOver": 40, "LockOutAfter": 5, "RateLimit": 5,
		"Lag": int64(3 * time.Second), "ClockAhead": int64(30 * time.Second), "ClockBehind": int64(30 * time.Second),
		"RememberSignIns": int64(5 * time.Minute),
	}
	for field := range reflect.TypeFor[switches]().Fields() {
		var s switches
		if value := reflect.ValueOf(&s).Elem().FieldByIndex(field.Index); value.Kind() == reflect.Bool {
			value.SetBool(true)
		} else {
			value.SetInt(numbers[field.Name])
		}
		all[field.Name] = s
	}
	return all
}

// lossOrDeath picks the faults that leave the plugin in doubt.
func lossOrDeath(f fault) bool {
	return f.dies || f.keepit.Kind == keepitsim.Cut || f.keepit == keepitsim.Fault{}
}

// underEachSwitch tries every fault on the friendliest Keepit, and those that
// leave doubt under each switch. The switch is on from the operation until all
// has settled; some would keep the mount from issuing at all.
func underEachSwitch(t *testing.T, prepare func(w *world) (operation, rightAfter, settled func())) {
	t.Helper()
	all := eachSwitch()
	all["RememberSignIns and CascadeDelete"] = switches{RememberSignIns: 5 * time.Minute, CascadeDelete: true}
	for name, s := range all {
		if !bearsOnRotation(s) {
			continue
		}
		t.Run(name, func(t *testing.T) {
			if testing.Short() && s != (switches{}) {
				t.Skip("SKIPPED: make test runs it without -short and without the race detector")
			}
			t.Parallel()
			tr := trial{prepare: func(w *world) (func(), func()) {
				w.write("roles/reader", data{"acl": readerACL, "lifetime": "2h"})
				operation, rightAfter, settled := prepare(w)
				held := w.issue(readerPath, nil)
				w.sim.SetSwitches(s)
				return operation, func() {
					rightAfter()
					w.pass(settling)
					require.True(w.t, w.status().Accepted, "Vault is locked out")
					require.True(w.t, w.sim.Accepts(held.credentials()), "a lease was killed")
					if !preventsServing(s) {
						w.requireServing()
					}
					if preventsCleanUp(s) {
						w.sim.SetSwitches(switches{})
						w.pass(settling + 3*time.Minute)
					}
					w.requireExactlyTheLeased()
					settled()
					w.must(w.revoke(held))
				}
			}}
			tr.switches.PartnerRoot = s.PartnerRoot // It acts only at the start.
			if s != (switches{}) {
				tr.only = lossOrDeath
			}
			atEveryStep(t, tr)
		})
	}
}

// bearsOnRotation is false for a switch that changes only what no rotation
// reads, or that does nothing without another.
func bearsOnRotation(s switches) bool {
	return !slices.Contains([]switches{
		{TokensInheritConnectors: true}, {AuditSeesConnectors: true}, {NoGrantToTokens: true}, {HideClosedConnectors: true}, {NoConnectorList: true},
		{NoSubaccountList: true}, {RoleListHidesRights: true}, {OddRoleRights: true}, {OddEACL: true}, {ListHidesEACL: true},
		{RefuseWith401: true}, {LagHitsChanges: true},
		{ListEmptyEACL: true}, {RoleListRefusesV4: true}, {ChildlessIsEmpty: true}, {ChildlessIs404: true}, {NoGrantToFixedACLs: true},
		{AuditCannotListTokens: true}, {LifetimeWins: true}, {ExpiresWins: true}, {RefuseDescrOver: 40},
		{PartnerRolesOnly: true}, {TokensSignInToCreator: true}, {DeletedAccountIs404: true}, {RememberPastLimits: true},
	}, s)
}

func preventsServing(s switches) bool {
	return s.OnlyLoginCreates || s.OnlyFirstGenerationCreates || s.IgnoreACL || s.RightsOfCreator || s.IgnoreLifetime || s.ForcePrimary || s.DeleteMissesSecondary || s.DeleteMissesOddNames ||
		s.ListNewAsEnded
}

func preventsCleanUp(s switches) bool {
	return s.DeleteMissesSecondary || s.DeleteMissesOddNames || s.NoListing || s.ListHidesSecondary
}

func TestRootRotationSurvivesAFaultAtEveryStep(t *testing.T) {
	roots := map[string]func(*world) keepitsim.Credentials{
		"an API token": func(w *world) keepitsim.Credentials {
			return w.sim.AddToken(keepitsim.Token{ACL: w.token(w.sim.Root().Name).ACL, Lifetime: "PT48H"}).Credentials()
		},
		"a login": func(w *world) keepitsim.Credentials { return w.sim.Login() },
	}
	for name, makeRoot := range roots {
		t.Run(name, func(t *testing.T) {
			underEachSwitch(t, func(w *world) (operation, rightAfter, settled func()) {
				root := makeRoot(w)
				w.configure(root, nil)
				var outcome reply
				operation = func() { outcome = w.tryWrite("config/rotate-root", nil) }
				rightAfter = func() {
					if outcome.ok() && outcome.text("method") == rotation.MethodInPlace {
						require.NotEqual(w.t, root.Password, w.token(root.Name).Password, "rotated, and Keepit has the old password")
						w.sim.ForgetSignIns()
						require.False(w.t, w.sim.Accepts(root), "rotated, and the old password works")
					}
				}
				return operation, rightAfter, func() {
					if w.storedConfig().Password != root.Password {
						require.False(w.t, w.sim.Accepts(root), "the old root outlives its rotation")
					}
				}
			})
		})
	}
}

func TestStaticRotationSurvivesAFaultAtEveryStep(t *testing.T) {
	for _, first := range []bool{true, false} {
		t.Run(fmt.Sprintf("taking over %v", first), func(t *testing.T) {
			underEachSwitch(t, func(w *world) (operation, rightAfter, settled func()) {
				w.configure(w.sim.Root(), nil)
				token := w.sim.AddToken(keepitsim.Token{ACL: "Audit", Lifetime: "PT48H"})
				role := data{"username": token.Name, "rotation_period": "24h"}
				operation = func() { w.tryWrite("static-roles/siem", role) }
				if !first {
					w.write("static-roles/siem", role)
					operation = func() { w.tryWrite("rotate-role/siem", nil) }
				}
				neverDead := func() bool {
					r := w.tryRead("static-creds/siem", nil)
					if r.ok() {
						require.True(w.t, w.sim.Accepts(r.credentials()), "static-creds returned a dead password")
					}
					return r.ok()
				}
				return operation, func() { neverDead() }, func() {
					require.True(w.t, neverDead() || w.sim.Accepts(token.Credentials()), "nobody has the token's password")
					require.Equal(w.t, token.End(), w.token(token.Name).End())
					require.Equal(w.t, token.ACL, w.token(token.Name).ACL)
				}
			})
		})
	}
}
