package mounttest

import (
	"net/http"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestACopyNeverCallsKeepit(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		w.site = "production"
		w.restart()
		w.configure(w.sim.Root(), data{"site": "production", "rotation_period": "10m"})
		w.write("roles/reader", data{"acl": readerACL, "lifetime": "1h"})
		w.takeOver(keepitsim.Token{})
		l := w.issue(readerPath, data{"ttl": "5m"})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		require.Contains(w.t, w.scrape(), "keepit_site_mismatch 0")

		w.site = "drill"
		w.restart()
		calls := w.sim.TotalCalls()
		for _, r := range []reply{
			w.tryRead(readerPath, nil), w.revoke(l), w.tryWrite("tidy", cleanUp), w.tryWrite("selftest", nil), w.tryWrite(rotateRootPath, nil), w.tryWrite("rotate-role/siem", nil),
			w.try(logical.ListOperation, "unmanaged/", nil), w.try(logical.ListOperation, "accounts/", nil),
			w.try(logical.DeleteOperation, "tokens/"+l.name(), nil),
		} {
			w.refused(r, http.StatusServiceUnavailable, "production", "force")
		}
		w.tryRead(siemCreds, nil)
		w.write("roles/other", data{"acl": "Audit"})
		require.Len(w.t, w.list("tokens/", nil), 2)
		status := w.read("status")
		require.Equal(w.t, "failing", status.text("verdict"))
		require.Regexp(w.t, "site: .*force", status.warnings)
		require.Contains(w.t, w.scrape(), "keepit_site_mismatch 1")

		w.leases.remove(l)
		w.pass(time.Hour + time.Second)
		w.must(w.revoke(l))
		require.Equal(w.t, calls, w.sim.TotalCalls())
	})
}

func TestStorageThatIsStillReadOnlyFailsStatusAndNamesTheRemedy(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.readOnly = true
		w.restart()
		w.refused(w.tryRead(readerPath, nil), http.StatusServiceUnavailable, "unseal")
		w.refused(w.tryWrite("roles/other", data{"acl": "Audit"}), http.StatusServiceUnavailable, "unseal")
		w.refused(w.try(logical.DeleteOperation, "roles/reader", nil), http.StatusServiceUnavailable, "unseal")
		require.Zero(w.t, w.sim.Calls(keepitsim.OpCreate))
		status := w.read("status")
		require.Equal(w.t, "failing", status.text("verdict"))
		require.Regexp(w.t, "storage: .*unseal", status.warnings)

		w.readOnly = false
		w.restart()
		require.Equal(w.t, "ok", w.read("status").text("verdict"))
	})
}

// The report would hide the remedy's words, as it hides whatever may be a name.
func TestASelfTestOfAMountThatCannotServeFailsWithTheWholeRemedy(t *testing.T) {
	for remedy, spoil := range map[string]func(*world){
		"bao plugin reload -namespace=<its new namespace>": func(w *world) { w.read("status"); w.moveStorage(); time.Sleep(time.Second) },
		"seal and unseal this node":                        func(w *world) { w.readOnly = true; w.restart() },
	} {
		t.Run(remedy, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				spoil(w)
				w.refused(w.tryWrite("selftest", nil), http.StatusServiceUnavailable, remedy)
				require.Zero(w.t, w.sim.Calls(keepitsim.OpCreate))
			})
		})
	}
}
