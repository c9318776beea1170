package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/text/marker"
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
		require.EqualValues(w.t, "0", r.data["ttl"])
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
