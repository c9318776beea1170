package mounttest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestStatusAnswersBeforeThereIsAConfig(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		require.Subset(w.t, w.read("status").data, data{"version": keepit.Version, "configured": false, "keepit_reachable": false, "root_kind": "unknown"})
	})
}

func TestStatusAnswersWhileKeepitHangs(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.useExpiringRoot(nil)
		w.write("roles/other", data{"acl": "Audit"})
		w.issue(readerPath, nil)
		w.issue(readerPath, nil)
		w.issue("creds/other", nil)
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		want := statusReply{
			Reachable: true, Accepted: true, RootKind: "api_token", RootExpires: "2000-01-01T03:00:00Z",
			Live: 3, ByRole: map[string]int{"reader": 2, "other": 1}, Owed: 1, Statics: w.status().Statics,
		}
		require.Equal(w.t, want, w.status())

		w.faults.always(opWhoAmI, faultNamed(keepitFaults, "times out"))
		w.restart()
		started := time.Now()
		want.Reachable, want.Accepted, want.KeepitError = false, false, "could not check the credentials at Keepit: no answer in time"
		require.Equal(w.t, want, w.status())
		require.Equal(w.t, connection.SideQuestion, time.Since(started))
	})
}

func TestStatusTellsARejectedRootFromAnOutage(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.RemoveToken(w.sim.Root().Name)
		s := w.status()
		require.Equal(w.t, []bool{true, false}, []bool{s.Reachable, s.Accepted})
		require.Contains(w.t, s.KeepitError, "HTTP 401")
	})
}
