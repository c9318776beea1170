package mounttest

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestARolesConnectorsAreGrantedBeforeItsTokenIsHandedOut(t *testing.T) {
	for _, s := range []switches{{}, {Lag: lag, LagHitsChanges: true}} {
		inMount(t, s, func(w *world) {
			w.sim.AddConnector("", "Mail & <more>")
			crm := w.sim.AddConnector("", "CRM")
			w.sim.RemoveConnector("", w.sim.AddConnector("", "crm"))
			require.Empty(w.t, w.sim.Sees(w.issue(readerPath, nil).name()))
			require.Zero(w.t, w.sim.Calls(keepitsim.OpConnectors)+w.sim.Calls(keepitsim.OpGrant))

			for typed, want := range map[string][]string{"crm": {"CRM"}, crm + ", CRM": {"CRM"}, "mail & <MORE>": {"Mail & <more>"}, " ALL": {"CRM", "Mail & <more>"}} {
				w.write("roles/reader", data{"connectors": typed})
				require.Equal(w.t, want, w.sim.Sees(w.issue(readerPath, nil).name()))
			}
		})
	}
}

func TestAnUnknownOrAmbiguousConnectorIsRefusedWithTheChoices(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		first := w.sim.AddConnector("", "Mail")
		w.refused(w.tryWrite("roles/reader", data{"connectors": "Male"}), http.StatusBadRequest, `no connector "Male"`, `"Mail" (`+first)
		w.refused(w.tryWrite("roles/reader", data{"connectors": "all,Mail"}), http.StatusBadRequest, "all stands alone")
		w.write("roles/reader", data{"connectors": "Mail"})

		second := w.sim.AddConnector("", "Mail")
		w.refused(w.tryRead(readerPath, nil), http.StatusBadRequest, "could mean any of", first, second)
		require.Zero(w.t, w.sim.Calls(keepitsim.OpCreate))
	})
}

func TestAFailedGrantDeletesItsToken(t *testing.T) {
	inMount(t, switches{NoGrantToTokens: true}, func(w *world) {
		w.sim.AddConnector("", "Mail")
		w.write("roles/reader", data{"connectors": "Mail"})
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, `connector "Mail"`, "Only a login", "deleted")
		w.requireExactlyTheLeased()
	})
}

func TestALeaseIsNotRenewedOnceItsRoleDropsAConnector(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.AddConnector("", "Mail")
		w.write("roles/reader", data{"connectors": "Mail"})
		l := w.issue(readerPath, nil)
		w.write("roles/reader", data{"connectors": "all"})
		w.must(w.renew(l, 0))
		w.write("roles/reader", data{"connectors": ""})
		w.refused(w.renew(l, 0), http.StatusBadRequest, "connectors")
	})
}

func TestSelftestSaysWhatALowTokenSeesWithoutAndWithAGrant(t *testing.T) {
	for _, s := range []switches{{}, {HideClosedConnectors: true}, {NoGrantToFixedACLs: true}} {
		inMount(t, s, func(w *world) {
			w.sim.AddConnector("", "Mail")
			w.sim.CloseConnector("", w.sim.AddConnector("", "CRM"))
			report := as[selftestReply](w, w.write("selftest", nil))
			require.Contains(w.t, report.Checks["connector_access"].Detail, "without a grant, a token with acl LimitedSupport sees 0 of 1 connectors; with one, 1")
		})
	}
}

func TestSelftestMeasuresTheLag(t *testing.T) {
	inMount(t, switches{Lag: lag, LagHitsChanges: true, LockOutAfter: 4}, func(w *world) {
		w.sim.AddConnector("", "Microsoft 365")
		report := as[selftestReply](w, w.write("selftest", nil))
		require.Contains(w.t, report.Checks["known_at_once"].Detail, "Keepit took up to 3s to know a new token")
		require.Empty(w.t, report.Unknown)
	})
}

func TestAllSkipsAnInaccessibleConnectorAndARoleThatNamesOneIsTold(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.AddConnector("", "Mail")
		crm := w.sim.AddConnector("", "CRM")
		w.write("roles/named", data{"acl": "LimitedSupport", "connectors": "CRM"})
		w.sim.CloseConnector("", crm)
		w.write("roles/reader", data{"connectors": "all"})
		require.Equal(w.t, []string{"Mail"}, w.sim.Sees(w.issue(readerPath, nil).name()))

		creates := w.sim.Calls(keepitsim.OpCreate)
		w.refused(w.tryRead("creds/named", nil), http.StatusBadRequest, `"CRM"`, "not accessible")
		w.refused(w.tryWrite("roles/reader", data{"connectors": "crm"}), http.StatusBadRequest, `"CRM"`, "not accessible")
		require.Equal(w.t, creates, w.sim.Calls(keepitsim.OpCreate))
	})
}
