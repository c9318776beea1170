package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

var (
	gatewayTimeout = fault{name: "504", keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusGatewayTimeout}}
	badGateway     = fault{name: "502", keepit: keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadGateway}}
)

const changedAtKeepit = "changed-at-keepit"

func (w *world) setPassword(name, password string) {
	w.sim.EditToken(name, func(t *keepitsim.Token) { t.Password = password })
}

func TestNobodyGetsMoreThanThreeWrongPasswordsInARowSent(t *testing.T) {
	siem := func(w *world, role data) keepitsim.Token {
		token := w.sim.AddToken(keepitsim.Token{})
		role["username"] = token.Name
		w.write("static-roles/siem", role)
		return token
	}
	rotateAndRead := func(w *world) func() {
		return func() {
			w.tryWrite("rotate-role/siem", nil)
			w.tryRead(siemCreds, nil)
		}
	}
	for name, prepare := range map[string]func(w *world) (ask func()){
		"rotate-role while updates answer 504": func(w *world) func() {
			siem(w, data{"rotation_period": "1h"})
			w.faults.always(opUpdate, gatewayTimeout)
			return func() { w.tryWrite("rotate-role/siem", nil) }
		},
		"readers of a manual role": func(w *world) func() {
			w.setPassword(siem(w, data{}).Name, changedAtKeepit)
			return func() { together(4, func(int) { w.tryRead(siemCreds, nil) }) }
		},
		"a role of which no password works": func(w *world) func() {
			w.setPassword(siem(w, data{"rotation_period": "1h"}).Name, changedAtKeepit)
			w.sim.SetSwitches(switches{UpdateIgnoresPassword: true})
			return rotateAndRead(w)
		},
		"a take-over that keeps failing": func(w *world) func() {
			role := data{"username": w.sim.AddToken(keepitsim.Token{}).Name}
			w.faults.always(opUpdate, gatewayTimeout)
			return func() {
				w.tryWrite("static-roles/siem", role)
				rotateAndRead(w)()
			}
		},
		"an adoption with the wrong password": func(w *world) func() {
			role := data{"username": w.sim.AddToken(keepitsim.Token{}).Name, "skip_import_rotation": true, "password": "not-its-password"}
			return func() { w.tryWrite("static-roles/siem", role) }
		},
		"a root that was changed at Keepit": func(w *world) func() {
			w.setPassword(w.sim.Root().Name, changedAtKeepit)
			return func() {
				w.tryRead(readerPath, nil)
				w.tryWrite("config", configFor(w.sim.Root(), nil))
				w.tryWrite(rotateRootPath, nil)
				w.read("status")
			}
		},
		"the same during a rotation": func(w *world) func() {
			w.configure(w.sim.Login(), nil)
			w.faults.once(opUpdate, gatewayTimeout)
			w.tryWrite(rotateRootPath, nil)
			w.setPassword(w.sim.Login().Name, changedAtKeepit)
			return func() {
				w.tryRead(readerPath, nil)
				w.tryWrite(rotateRootPath, nil)
			}
		},
		"rotate-root while updates answer 504": func(w *world) func() {
			w.configure(w.sim.Login(), nil)
			w.faults.always(opUpdate, gatewayTimeout)
			return func() { w.tryWrite(rotateRootPath, nil) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				ask := prepare(w)
				for range 6 {
					ask()
					time.Sleep(10 * time.Second)
				}
				require.LessOrEqual(w.t, w.sim.FailedSignIns(), 3)
				for range 120 {
					ask()
					w.pass(30 * time.Second)
				}
				w.requireNoLockOut(0)
			})
		})
	}
}

func TestReadersLeaveATryForTheRotationThatMendsTheirRole(t *testing.T) {
	inMount(t, switches{LockOutAfter: 3}, func(w *world) {
		token := w.sim.AddToken(keepitsim.Token{})
		w.write("static-roles/siem", data{"username": token.Name})
		w.setPassword(token.Name, changedAtKeepit)
		for range 20 {
			w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway, "rotate-role/siem")
		}
		w.write("rotate-role/siem", nil)
		require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
	})
}

func TestAnOperatorsTyposNeitherLockTheRootOutNorHoldItBack(t *testing.T) {
	inMount(t, switches{LockOutAfter: 3}, func(w *world) {
		for _, typo := range []string{"first-typo", "second-typo", "third-typo", "fourth-typo"} {
			w.refused(w.tryWrite("config", data{"password": typo}), http.StatusBadRequest, "check username and password")
		}
		w.requireServing()
	})
}
