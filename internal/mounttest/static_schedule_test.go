package mounttest

import (
	"fmt"
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// rotationsDuring returns the clock times at which a path's last rotation changed.
func (w *world) rotationsDuring(d time.Duration, path, field string) (times []string) {
	last := w.read(path).text(field)
	for end := time.Now().Add(d); time.Now().Before(end); {
		w.pass(min(time.Until(end), 10*time.Minute))
		if now := w.read(path).text(field); now != last {
			last, times = now, append(times, now[8:16])
		}
	}
	return times
}

func TestAScheduleRotatesInItsWindowsOnly(t *testing.T) {
	nightly := data{"rotation_schedule": "0 3 * * *", "rotation_window": "1h"}
	for path, shown := range map[string][2]string{"config": {"status", "root_last_rotation"}, "static-roles/siem": {"static-roles/siem", "last_vault_rotation"}} {
		inMount(t, switches{}, func(w *world) {
			w.takeOver(keepitsim.Token{})
			w.write("static-roles/siem", data{"rotation_period": ""})
			time.Sleep(5 * time.Hour)
			w.write(path, nightly)
			w.write(path, w.read(path).data)
			require.Equal(w.t, []string{"02T03:00"}, w.rotationsDuring(45*time.Hour, shown[0], shown[1]))

			time.Sleep(2*time.Hour + time.Minute) // The window of the 3rd goes by.
			w.read(siemCreds)
			require.Empty(w.t, w.rotationsDuring(22*time.Hour, shown[0], shown[1]))
			time.Sleep(89 * time.Minute)
			require.Equal(w.t, []string{"04T03:31"}, w.rotationsDuring(2*time.Hour, shown[0], shown[1]))
		})
	}
}

func TestAPeriodAndAScheduleReplaceEachOther(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		for _, path := range []string{"config", "static-roles/siem"} {
			w.refused(w.tryWrite(path, data{"rotation_period": "1h", "rotation_schedule": "@daily"}), http.StatusBadRequest, "either")
			w.refused(w.tryWrite(path, data{"rotation_window": "1h"}), http.StatusBadRequest, "needs a rotation_schedule")
			w.refused(w.tryWrite(path, data{"rotation_schedule": "0 3 * *"}), http.StatusBadRequest, "five fields")
			timetable := func(fields data) string {
				w.write(path, fields)
				read := w.read(path).data
				return fmt.Sprint(read["rotation_period"], "|", read["rotation_schedule"], "|", read["rotation_window"])
			}
			require.Equal(w.t, "0|0 3 * * *|60", timetable(data{"rotation_schedule": " 0  3 * * *\n", "rotation_window": 60}))
			require.Equal(w.t, "7200||0", timetable(data{"rotation_period": "2h"}))
		}
	})
}

func TestPeriodsDoNotDriftByTheLengthOfARun(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.configure(w.sim.Login(), data{"rotation_period": "1h"})
		w.takeOver(keepitsim.Token{})
		w.sim.SetLatency(5 * time.Second)
		w.pass(48*time.Hour + 30*time.Second)
		require.Equal(w.t, 1+2*48, w.sim.Calls(keepitsim.OpUpdate))
	})
}

func TestARoleWithoutATimetableRotatesOnlyOnRequest(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.sim.AddToken(keepitsim.Token{})
		require.Contains(w.t, w.write("static-roles/siem", data{"username": token.Name}).warnings, "only on a write to rotate-role/siem")
		w.pass(30 * time.Hour)
		require.EqualValues(w.t, "300", w.read(siemCreds).data["ttl"])
		w.sim.EditToken(token.Name, func(t *keepitsim.Token) { t.Password = "changed-at-keepit" })
		w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway, "rotate-role/siem")
		require.Equal(w.t, 1, w.sim.Calls(keepitsim.OpUpdate))
		w.write("rotate-role/siem", nil)
		require.True(w.t, w.sim.Accepts(w.read(siemCreds).credentials()))
	})
}

func TestATokenInUseIsAdoptedWithoutBreakingItsHolder(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		sub := w.sim.AddSubaccount()
		token := w.sim.AddToken(keepitsim.Token{Account: sub})
		role := func(more data) data {
			fields := data{"username": token.Name, "password": token.Password, "skip_import_rotation": true, "rotation_period": "1h", "account_id": sub}
			maps.Copy(fields, more)
			return fields
		}
		for cause, more := range map[string]data{
			"does not accept": {"password": "not-its-password"}, "needs the token's present": {"password": ""}, "changed at once": {"skip_import_rotation": false},
			"lists no token": {"account_id": ""}, "account_id: ": {"account_id": "stranger"}, "one string": {"password": []string{token.Password}},
		} {
			w.refused(w.tryWrite("static-roles/siem", role(more)), http.StatusBadRequest, cause)
		}
		w.write("static-roles/siem", role(nil))
		w.restart()
		w.pass(59 * time.Minute)
		require.Equal(w.t, token.Credentials(), w.read(siemCreds).credentials())
		require.NotContains(w.t, w.read("static-roles/siem").data, "password")

		w.pass(time.Minute)
		rotated := w.read(siemCreds)
		require.False(w.t, w.sim.Accepts(token.Credentials()))
		w.write("static-roles/siem", role(nil))
		require.Equal(w.t, rotated.data, w.read(siemCreds).data)
		require.Equal(w.t, sub, rotated.text("account_id"))
		w.refused(w.tryWrite("static-roles/siem", data{"account_id": w.sim.AccountID()}), http.StatusBadRequest, "cannot be changed")
	})
}

func TestAStaticTokensOwnEndIsShownAndRespected(t *testing.T) {
	const end = "2000-01-01T02:00:00Z"
	for _, s := range []switches{{}, {ListKeepsExpired: true}} {
		inMount(t, s, func(w *world) {
			token := w.sim.AddToken(keepitsim.Token{Expires: time.Now().Add(2 * time.Hour)})
			require.Contains(w.t, w.write("static-roles/siem", data{"username": token.Name, "rotation_period": "30d"}).warnings, end+", before its next rotation")
			require.Equal(w.t, []string{end, end}, []string{w.read(siemCreds).text("expires_at"), w.read("static-roles/siem").text("expires_at")})
			require.EqualValues(w.t, "7200", w.read(siemCreds).data["ttl"])
			require.Equal(w.t, "warning", w.read("status").text("verdict"))

			w.pass(2 * time.Hour)
			for range 100 {
				w.refused(w.tryRead(siemCreds, nil), http.StatusBadRequest, "expired at "+end)
			}
			require.LessOrEqual(w.t, w.sim.FailedSignIns(), 3)
			require.Contains(w.t, w.read("status").warnings, "static-roles/siem: its token expired at "+end)

			w.sim.EditToken(token.Name, func(t *keepitsim.Token) { t.Expires = t.Expires.AddDate(1, 0, 0) })
			time.Sleep(time.Minute)
			require.Equal(w.t, "2001-01-01T02:00:00Z", w.read(siemCreds).text("expires_at"))
		})
	}
}

func TestAStaticTokensEndIsLookedUpDaily(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.sim.AddToken(keepitsim.Token{})
		w.write("static-roles/siem", data{"username": token.Name})
		w.sim.EditToken(token.Name, func(t *keepitsim.Token) { t.Lifetime = "P1Y" })
		listings := w.sim.Calls(keepitsim.OpList)
		w.pass(25 * time.Hour)
		require.Equal(w.t, "2001-01-01T00:00:00Z", w.read(siemCreds).text("expires_at"))
		require.Equal(w.t, listings+1, w.sim.Calls(keepitsim.OpList))
	})
}

func TestTakingOverAPowerfulTokenWarns(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"allowed_acls": "Audit"})
		takeOver := func(name, acl string) string {
			return w.write("static-roles/"+name, data{"username": w.sim.AddToken(keepitsim.Token{ACL: acl}).Name, "rotation_period": "1h"}).warnings
		}
		require.Empty(w.t, takeOver("low", "Audit"))
		require.Contains(w.t, takeOver("other", "BackupAdmin"), "not in the mount's allowed_acls")
		require.Contains(w.t, takeOver("admin", "MasterAdmin"), "locks that mount out")
	})
}
