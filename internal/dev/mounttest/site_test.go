package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/store"
)

// restartAt starts the plugin again, on the same storage, in a server at another site.
func (w *world) restartAt(site string) {
	w.site = site
	w.restart()
}

func TestSiteCanBeSetOnlyToTheServersOwn(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.restartAt("")
		w.refused(w.tryWrite("config", data{"site": "prod"}), http.StatusBadRequest, store.SiteVariable)
		w.restartAt(" prod\n")
		for _, other := range []string{"dr", "PROD"} {
			w.refused(w.tryWrite("config", data{"site": other, "force": true}), http.StatusBadRequest, `which is "prod"`)
		}
		require.Empty(w.t, w.write("config", data{"site": " prod "}).warnings)
		require.Equal(w.t, "prod", w.read("config").text("site"))
		w.write("config", w.read("config").data)
		w.requireServing()
		w.write("config", data{"site": ""})
	})
}

func TestACopyIsTakenIntoUseOnlyByForce(t *testing.T) {
	for _, site := range []string{"dr", ""} {
		inMount(t, switches{}, func(w *world) {
			w.restartAt("prod")
			w.write("config", data{"site": "prod"})
			w.restartAt(site)
			calls, stored := w.sim.TotalCalls(), w.snapshot()
			w.refused(w.tryWrite("config", data{"site": site}), http.StatusBadRequest, "force=true")
			w.refused(w.try(logical.DeleteOperation, "config", nil), http.StatusBadRequest, "a copy", "force=true")
			w.refused(w.try(logical.DeleteOperation, "config", tearDown), http.StatusServiceUnavailable, "a copy")
			w.refused(w.tryWrite("config", configFor(w.sim.Login(), data{"force": true})), http.StatusServiceUnavailable, "a copy")
			require.Equal(w.t, stored, w.snapshot())
			w.write("config", data{"rate_limit": 100, "verify_connection": false})
			require.Equal(w.t, calls, w.sim.TotalCalls())

			require.Contains(w.t, w.write("config", data{"site": site, "force": true}).warnings, `force: this is a copy of the mount at "prod"`)
			w.requireServing()
		})
	}
}

func TestACopyRotatesNothingAndShowsWhatItStores(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.restartAt("prod")
		w.write("config", data{"site": "prod", "rotation_period": "1h"})
		token := w.takeOver(keepitsim.Token{})
		held := w.read(siemCreds).credentials()
		w.restartAt("dr")
		w.setPassword(token.Name, "rotated-by-the-original")
		calls, stored := w.sim.TotalCalls(), w.snapshot()

		w.pass(25 * time.Hour)
		r := w.read(siemCreds)
		require.Equal(w.t, held, r.credentials())
		require.Contains(w.t, r.warnings, "a copy")
		require.Equal(w.t, token.Name, w.read("static-roles/siem").text("username"))
		require.Equal(w.t, "prod", w.read("config").text("site"))
		w.refused(w.tryWrite("rotate-role/siem", nil), http.StatusServiceUnavailable, "a copy")
		w.refused(w.tryWrite(rotateRootPath, nil), http.StatusServiceUnavailable, "a copy")
		w.refused(w.tryWrite("static-roles/new", data{"username": "other"}), http.StatusServiceUnavailable, "a copy")
		require.Equal(w.t, calls, w.sim.TotalCalls())
		require.Equal(w.t, stored, w.snapshot())
		require.NotContains(w.t, w.public.String(), "[ERROR]")
	})
}

func TestAReadThatTakesAPasswordBackSaysSo(t *testing.T) {
	for _, site := range []string{"", "prod"} {
		inMount(t, switches{}, func(w *world) {
			w.restartAt(site)
			w.write("config", data{"site": site})
			w.setPassword(w.takeOver(keepitsim.Token{}).Name, changedAtKeepit)
			warnings := w.read(siemCreds).warnings
			require.Contains(w.t, warnings, "taken back")
			require.Regexp(w.t, `\[WARN\].*taken back.*name=siem`, w.public.String())
			if site == "" {
				require.Contains(w.t, warnings, "another copy of the mount")
			} else {
				require.NotContains(w.t, warnings, "copy")
			}
			require.Empty(w.t, w.read(siemCreds).warnings)
		})
	}
}

func TestAConfigWarnsOfARootThatAnotherMountMayUse(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		require.Empty(w.t, w.configure(w.sim.Root(), nil).warnings, "the mount's own markers are no sign")

		theirs := marker.Marker{Issuer: "aaaaaaaa", TokenID: marker.NewTokenID()}.String()
		w.sim.AddToken(keepitsim.Token{Descr: theirs})
		require.Regexp(w.t, "aaaaaaaa.*locks the other out", w.configure(w.sim.Root(), nil).warnings)
		w.write(rotateRootPath, nil)
		require.Empty(w.t, w.write("config", nil).warnings, "nobody else knows a rotated root")

		theirRoot := w.sim.AddToken(keepitsim.Token{Descr: theirs, ACL: "MasterAdmin"})
		require.Contains(w.t, w.configure(theirRoot.Credentials(), nil).warnings, "the root credential was made by another mount")
	})
}
