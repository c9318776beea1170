package mounttest

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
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
		// An update that is signed as the root just as that changes is sent twice, so rotations are counted.
		rotations := map[logical.EventType]int{}
		for _, event := range w.sentEvents() {
			rotations[event.Type]++
		}
		require.Equal(w.t, []int{48, 1 + 48}, []int{rotations["keepit/root-rotate"], rotations["keepit/static-role-rotate"]})
		w.requireNoLockOut(0)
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
			time.Sleep(2 * time.Minute)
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

func (w *world) adopt() {
	token := w.sim.AddToken(keepitsim.Token{})
	w.write("static-roles/siem", data{"username": token.Name, "password": token.Password, "skip_import_rotation": true})
}

func TestAnAdoptedRoleGivesTheTimeOfItsAdoption(t *testing.T) {
	for _, byRelease := range []bool{false, true} {
		inMount(t, switches{}, func(w *world) {
			w.adopt()
			if byRelease {
				stored := w.snapshot()
				stored["static-roles/siem"] = strings.Replace(stored["static-roles/siem"], `"last_rotation"`, `"counted_from"`, 1)
				w.restore(stored)
			}
			for _, change := range []data{nil, {"rotation_period": "1h"}} {
				time.Sleep(10 * time.Minute)
				w.write("static-roles/siem", change)
				for _, path := range []string{siemCreds, "static-roles/siem"} {
					require.Equal(w.t, "2000-01-01T00:00:00Z", w.read(path).text("last_vault_rotation"))
				}
			}
		})
	}
}

func TestAFirstPeriodCountsFromTheWriteThatGivesIt(t *testing.T) {
	for _, path := range []string{"static-roles/siem", "config"} {
		inMount(t, switches{}, func(w *world) {
			w.configure(w.sim.Login(), nil)
			w.adopt()
			time.Sleep(48 * time.Hour)
			w.write(path, data{"rotation_period": "1h"})
			w.pass(30 * time.Minute)
			w.write(path, data{"rotation_period": "1h"}) // The same again moves nothing.
			w.pass(29 * time.Minute)
			w.read(siemCreds)
			require.Zero(w.t, w.sim.Calls(keepitsim.OpUpdate))
			w.pass(time.Minute)
			require.Equal(w.t, 1, w.sim.Calls(keepitsim.OpUpdate))
		})
	}
}

func TestTheTTLOfAPasswordIsNeverZero(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.sim.SetSwitches(switches{NoUpdate: true})
		time.Sleep(time.Hour - time.Second/2)
		require.EqualValues(w.t, "1", w.read(siemCreds).data["ttl"])
		time.Sleep(time.Second)
		require.EqualValues(w.t, "10", w.read(siemCreds).data["ttl"])
	})
}

func TestRolesThatMissedAWindowComeFirstInTheNext(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.AddToken(keepitsim.Token{Expires: time.Now().AddDate(1, 0, 0)}) // No rotation needs a trial.
		first := map[string]keepitsim.Credentials{}
		for i := range 80 {
			token := w.sim.AddToken(keepitsim.Token{})
			path := fmt.Sprintf("static-roles/r%02d", i)
			w.write(path, data{"username": token.Name, "password": token.Password, "skip_import_rotation": true, "rotation_schedule": "0 * * * *", "rotation_window": "1m"})
			first[path] = token.Credentials()
		}
		w.sim.SetLatency(12 * time.Second) // A window has room for 64 rotations.
		w.pass(2*time.Hour + 10*time.Minute)
		for path, credentials := range first {
			require.False(w.t, w.sim.Accepts(credentials), "%s missed both windows", path)
		}
	})
}

func TestAPauseHoldsTheTimetableAndNothingElse(t *testing.T) {
	for path, rotate := range map[string]string{"config": rotateRootPath, "static-roles/siem": "rotate-role/siem"} {
		inMount(t, switches{}, func(w *world) {
			w.configure(w.sim.Login(), nil)
			w.adopt()
			w.write(path, data{"rotation_period": "1h", "disable_automated_rotation": true})
			w.pass(3 * time.Hour)
			require.EqualValues(w.t, "300", w.read(siemCreds).data["ttl"])
			require.Zero(w.t, w.sim.Calls(keepitsim.OpUpdate))
			require.Contains(w.t, fmt.Sprint(w.try(logical.ListOperation, "status/", nil).data), "paused by disable_automated_rotation")
			status := as[struct {
				Root    bool `json:"root_rotation_paused"`
				Statics map[string]struct {
					Paused bool `json:"rotation_paused"`
				} `json:"static_roles"`
			}](w, w.read("status"))
			require.Equal(w.t, []bool{path == "config", path != "config"}, []bool{status.Root, status.Statics["siem"].Paused})

			w.faults.once(opUpdate, faultNamed(keepitFaults, "500"))
			w.refused(w.tryWrite(rotate, nil), http.StatusBadGateway)
			w.pass(2 * time.Hour)
			require.Equal(w.t, 2, w.sim.Calls(keepitsim.OpUpdate), "what was begun is finished")
			require.Equal(w.t, "ok", w.read("status").text("verdict"))

			w.write(path, data{"disable_automated_rotation": false})
			w.pass(time.Minute)
			require.Equal(w.t, 3, w.sim.Calls(keepitsim.OpUpdate), "what fell due is made up for")
		})
	}
}

func TestAPausedRoleTakesNoPasswordBackAndAPausedRootIsNotRenewed(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		token := w.takeOver(keepitsim.Token{})
		w.write("static-roles/siem", data{"disable_automated_rotation": true})
		w.setPassword(token.Name, changedAtKeepit)
		w.refused(w.tryRead(siemCreds, nil), http.StatusBadGateway, "rotate-role/siem")

		root := w.useExpiringRoot(data{"rotation_period": "1h", "disable_automated_rotation": true})
		w.pass(170 * time.Minute)
		require.True(w.t, w.sim.Accepts(root.Credentials()))
		require.Contains(w.t, w.read("status").warnings, "nothing will renew it")
	})
}
