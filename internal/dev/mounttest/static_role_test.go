package mounttest

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const siemCreds = "static-creds/siem"

func (w *world) takeOver(token keepitsim.Token) keepitsim.Token {
	token = w.sim.AddToken(token)
	w.write("static-roles/siem", data{"username": token.Name, "rotation_period": "1h"})
	return token
}

func TestAStaticRoleChangesThePasswordAtOnceOnScheduleAndOnRequest(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.takeOver(keepitsim.Token{ACL: "Audit"})
		time.Sleep(10 * time.Minute)
		require.Equal(w.t, viaJSON(data{
			"username": token.Name, "password": w.token(token.Name).Password, "url": testHost, "host": "keepit.test", "region": "", "account_id": w.sim.AccountID(),
			"ttl": 3000, "rotation_period": 3600, "last_vault_rotation": "2000-01-01T00:00:00Z", "rotation_schedule": "", "expires_at": "",
		}), w.read(siemCreds).data)

		previous := token.Credentials()
		for _, rotate := range []func(){
			func() {},
			func() { w.pass(50 * time.Minute) },
			func() { w.write("rotate-role/siem", nil) },
		} {
			rotate()
			require.False(w.t, w.sim.Accepts(previous))
			previous = w.read(siemCreds).credentials()
			require.True(w.t, w.sim.Accepts(previous))
		}

		w.write("static-roles/siem", w.read("static-roles/siem").data)
		require.Equal(w.t, []string{"siem"}, w.list("static-roles/", nil))
		w.delete("static-roles/siem")
		require.True(w.t, w.sim.Accepts(previous), "deleting the role leaves the token")
		w.refused(w.tryRead(siemCreds, nil), http.StatusBadRequest, "no static role")
	})
}

func TestAConsumerThatComesBackAtTheTTLGetsTheNextPassword(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		first := w.read(siemCreds)
		time.Sleep(time.Hour + time.Second)
		together(20, func(int) { w.tryRead(siemCreds, nil) })
		require.Equal(w.t, 2, w.sim.Calls(keepitsim.OpUpdate))
		require.NotEqual(w.t, first.credentials(), w.read(siemCreds).credentials())
	})
}

func TestRotationKeepsTheTokensACLAndExpiry(t *testing.T) {
	inMount(t, switches{UpdateClearsLifetime: true}, func(w *world) {
		for _, token := range []keepitsim.Token{{ACL: "Audit", Lifetime: "P1Y"}, {ACL: "BackupAdmin", Expires: time.Now().Add(48 * time.Hour).UTC()}} {
			before := w.takeOver(token)
			time.Sleep(time.Minute)
			w.write("rotate-role/siem", nil)
			after := w.token(before.Name)
			require.Equal(w.t, before.ACL, after.ACL)
			require.WithinDuration(w.t, before.End(), after.End(), 0)
			w.delete("static-roles/siem")
		}
	})
}

func TestAStaticRoleRefusesWhatIsNotItsToTake(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		held, leased := w.takeOver(keepitsim.Token{}), w.issue(readerPath, nil)
		otherMounts := w.sim.AddToken(keepitsim.Token{Descr: marker.Marker{Issuer: "aaaaaaaa", TokenID: marker.NewTokenID()}.String()})
		free := w.sim.AddToken(keepitsim.Token{})
		before := w.snapshot()
		for cause, name := range map[string]string{
			"the mount's root": w.sim.Root().Name, "a person's login": w.sim.Login().Name, "has leased": leased.name(),
			"already holds": held.Name, "made by a Vault mount": otherMounts.Name, "lists no token": "nobody", "not safe in a URL": "..",
		} {
			w.refused(w.tryWrite("static-roles/new", data{"username": name, "rotation_period": "1h"}), http.StatusBadRequest, cause)
		}
		w.refused(w.tryWrite("static-roles/new", nil), http.StatusBadRequest, "username: it is required")
		w.refused(w.tryWrite("static-roles/SIEM", data{"username": free.Name, "rotation_period": "1h"}), http.StatusBadRequest, "letter case")
		w.refused(w.tryWrite("static-roles/siem", data{"username": free.Name}), http.StatusBadRequest, "cannot be changed")
		w.refused(w.tryWrite("static-roles/siem", data{"rotation_period": 59}), http.StatusBadRequest, "least of 1m")
		w.refused(w.tryWrite("config", configFor(w.read(siemCreds).credentials(), nil)), http.StatusBadRequest, "already holds")
		w.refused(w.try(logical.DeleteOperation, "config", nil), http.StatusBadRequest, "1 static roles")

		w.sim.SetSwitches(switches{NoUpdate: true})
		w.refused(w.tryWrite("static-roles/new", data{"username": free.Name, "rotation_period": "1h"}), http.StatusBadGateway, "change a password")
		require.Equal(w.t, before, w.snapshot())
	})
}

func TestAStaticRoleAloneKeepsTheConfigFromBeingDeleted(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.refused(w.try(logical.DeleteOperation, "config", nil), http.StatusBadRequest, "0 live tokens and 1 static roles", "force=true")
		w.delete("static-roles/siem")
		w.delete("config")
	})
}

func TestOneTokenGoesToOneStaticRoleUnderConcurrentWrites(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.sim.AddToken(keepitsim.Token{})
		w.sim.SetLatency(50 * time.Millisecond)
		together(8, func(i int) {
			w.tryWrite("static-roles/"+string(rune('a'+i)), data{"username": token.Name, "rotation_period": "1h"})
		})
		require.Len(w.t, w.list("static-roles/", nil), 1)
	})
}

func TestAPasswordChangedAtKeepitIsTakenBack(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.takeOver(keepitsim.Token{})
		w.sim.EditToken(token.Name, func(t *keepitsim.Token) { t.Password = "changed-at-keepit" })
		require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
	})
}

func TestADeletedTokenIsAnErrorAndIsNotTriedInALoop(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.RemoveToken(w.takeOver(keepitsim.Token{}).Name)
		for range 600 {
			w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway, "lists no token")
			time.Sleep(time.Second)
		}
		require.LessOrEqual(w.t, w.sim.FailedSignIns(), 8)
		require.Contains(w.t, w.status().Statics["siem"].Error, "lists no token")
	})
}

func TestWhileKeepitIsDownOnlyASettledPasswordIsReturned(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.sim.SetDown(true)
		w.pass(2 * time.Hour)
		r := w.read(siemCreds)
		require.True(w.t, w.sim.Accepts(r.credentials()))
		require.EqualValues(w.t, "10", r.data["ttl"])
		require.Contains(w.t, r.warnings, "could not be checked")
		require.Contains(w.t, r.warnings, "overdue")

		w.sim.SetDown(false)
		w.faults.once(opUpdate, faultNamed(keepitFaults, "dies after"))
		w.tryWrite("rotate-role/siem", nil)
		w.sim.SetDown(true)
		w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway, "unknown which password")
		w.sim.SetDown(false)
		require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
	})
}

func TestWaitingReadersShareASignIn(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.sim.SetLatency(50 * time.Millisecond)
		before := w.sim.TotalCalls()
		together(64, func(int) { w.tryRead(siemCreds, nil) })
		require.LessOrEqual(w.t, w.sim.TotalCalls()-before, 2)
	})
}

func TestATakeOverThatSucceedsWhenSentAgainHasHadItsEffect(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.sim.AddToken(keepitsim.Token{})
		role := data{"username": token.Name, "rotation_period": "1h"}
		w.faults.always(opUpdate, badGateway)
		for range 3 {
			w.refused(w.tryWrite("static-roles/siem", role), http.StatusBadGateway)
		}
		w.refused(w.tryWrite("static-roles/siem", data{"skip_import_rotation": true, "password": token.Password}), http.StatusBadRequest, "unfinished")
		w.faults.follow(nil)
		w.write("static-roles/siem", role)
		require.False(w.t, w.sim.Accepts(token.Credentials()))
		require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
	})
}

func TestAPasswordThatKeepitFailsOnIsGivenUpOnceItCannotLand(t *testing.T) {
	for _, path := range []string{"static-roles/siem", "config"} {
		inMount(t, switches{}, func(w *world) {
			w.configure(w.sim.Login(), nil)
			name, rotate := w.takeOver(keepitsim.Token{}).Name, "rotate-role/siem"
			if path == "config" {
				name, rotate = w.sim.Login().Name, rotateRootPath
			}
			w.system.SetPasswordPolicy("p", func() (string, error) { return "one-that-keepit-fails-on", nil })
			w.write(path, data{"password_policy": "p"})
			w.sim.Inject(func(call keepitsim.Call) (f keepitsim.Fault) {
				if strings.Contains(call.Body, "fails-on") {
					f = keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusInternalServerError}
				}
				return f
			})
			w.refused(w.tryWrite(rotate, nil), http.StatusBadGateway, "HTTP 500")
			w.system.SetPasswordPolicy("p", func() (string, error) { return "from-the-corrected-policy", nil })
			w.refused(w.tryWrite(rotate, nil), http.StatusBadGateway, "HTTP 500") // The first may yet take effect.
			w.pass(5 * time.Minute)
			require.Equal(w.t, "from-the-corrected-policy", w.token(name).Password)
			w.read(siemCreds)
			w.requireServing()
		})
	}
}

func TestATeardownWaitsForARotationOrStopsIt(t *testing.T) {
	for delay := time.Duration(0); delay < 8*time.Second; delay += 500 * time.Millisecond {
		inMount(t, switches{}, func(w *world) {
			token := w.takeOver(keepitsim.Token{Lifetime: "P1Y"})
			w.restart() // The rotation begins with a trial.
			w.sim.SetLatency(50 * time.Millisecond)
			var left keepitsim.Credentials
			together(2, func(i int) {
				if i == 0 {
					w.tryWrite("rotate-role/siem", nil)
					return
				}
				time.Sleep(delay)
				w.try(logical.DeleteOperation, "config", tearDown)
				left = w.token(token.Name).Credentials()
			})
			require.True(w.t, w.sim.Accepts(left), "the password changed after the teardown")
		})
	}
	inMount(t, switches{}, func(w *world) {
		token := w.takeOver(keepitsim.Token{})
		w.sim.Observe(func(call keepitsim.Call) {
			if call.Op == keepitsim.OpUpdate {
				time.Sleep(5 * time.Second)
			}
		})
		var left keepitsim.Credentials
		together(2, func(i int) {
			if i == 0 {
				w.tryWrite("rotate-role/siem", nil)
				return
			}
			time.Sleep(time.Second)
			w.try(logical.DeleteOperation, "config", tearDown)
			left = w.token(token.Name).Credentials()
		})
		require.True(w.t, w.sim.Accepts(left), "the password changed after the teardown")
	})
}

func TestAllowedStaticACLsKeepOtherTokensFromStaticRoles(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.refused(w.tryWrite("config", data{"allowed_static_acls": "Auditor"}), http.StatusBadRequest, `allowed_static_acls: Keepit has no role "Auditor"`)
		w.write("config", data{"allowed_static_acls": " audit,limited support,AUDIT"})
		require.Equal(w.t, []any{"Audit", "LimitedSupport"}, w.read("config").data["allowed_static_acls"])

		admin, low := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin"}), w.sim.AddToken(keepitsim.Token{ACL: "Audit"})
		before := w.snapshot()
		for _, role := range []data{{"username": admin.Name}, {"username": admin.Name, "skip_import_rotation": true, "password": admin.Password}} {
			w.refused(w.tryWrite("static-roles/siem", role), http.StatusBadRequest, `"MasterAdmin"`, "allowed_static_acls")
		}
		w.sim.SetSwitches(switches{ListHidesACL: true})
		w.refused(w.tryWrite("static-roles/siem", data{"username": low.Name}), http.StatusBadRequest, "allowed_static_acls")
		require.Equal(w.t, before, w.snapshot())
		require.Zero(w.t, w.sim.Calls(keepitsim.OpUpdate))

		w.sim.SetSwitches(switches{ListACLSuffix: true})
		w.write("static-roles/siem", data{"username": low.Name})
	})
}

func TestATrialThatCannotTellStopsARotationOnlyUnderStrict(t *testing.T) {
	inMount(t, switches{OnlyLoginCreates: true}, func(w *world) {
		role := data{"username": w.sim.AddToken(keepitsim.Token{Lifetime: "P30D"}).Name, "rotation_period": "1h"}
		require.Contains(w.t, w.write("static-roles/siem", role).warnings, "could not be tried")
		require.Contains(w.t, w.write("rotate-role/siem", nil).warnings, "could not be tried")
		w.pass(time.Hour + time.Minute)
		require.Regexp(w.t, `\[WARN\].*could not be tried`, w.public.String())
		w.write("config", data{"read_back": "strict"})
		w.refused(w.tryWrite("rotate-role/siem", nil), http.StatusBadGateway, "could not be tried", "read_back")
	})
}
