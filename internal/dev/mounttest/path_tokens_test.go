package mounttest

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestATokenIsTracedByItsIDNameOrDescription(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, data{"ttl": "5m"})
		w.restart()
		for _, clue := range []string{l.text("token_id"), l.name(), w.token(l.name()).Descr} {
			require.Equal(w.t, data{
				"token_id": l.text("token_id"), "role": "reader", "state": "live", "username": l.name(), "acl": readerACL, "singleuse": false,
				"account_id": w.sim.AccountID(), "url": testHost, "display_name": "approle-app", "entity_id": "entity-1", "request_id": "request-1",
				"issued_at": "2000-01-01T00:00:00Z", "leased_until": "2000-01-01T00:05:00Z", "expires_at": "2000-01-01T01:00:00Z",
			}, w.read("tokens/"+clue).data)
		}
		require.Nil(w.t, w.read("tokens/nobody").data)
		w.refused(w.try(logical.DeleteOperation, "tokens/"+w.sim.Root().Name, nil), http.StatusNotFound, "not this mount's")
	})
}

func TestTokensAreListedByPageAndByRole(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/other", data{"acl": "Audit"})
		other := w.issue("creds/other", nil).text("token_id")
		ids := []string{other}
		for range 4 {
			ids = append(ids, w.issue(readerPath, nil).text("token_id"))
		}
		slices.Sort(ids)
		require.Equal(w.t, ids, w.list("tokens/", nil))
		require.Equal(w.t, ids[2:4], w.list("tokens/", data{"after": ids[1], "limit": 2}))

		listed := as[struct {
			Info map[string]data `json:"key_info"`
		}](w, w.try(logical.ListOperation, "tokens/", data{"role": "other"})).Info
		require.Len(w.t, listed, 1)
		require.Subset(w.t, w.read("tokens/"+other).data, listed[other])
	})
}

func TestAnEndedTokensLeaseRefusesToRenewAndRevokesCleanly(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.delete("tokens/" + l.name())
		require.False(w.t, w.sim.Accepts(l.credentials()))
		w.refused(w.renew(l, 0), http.StatusBadRequest, "has been ended")
		w.must(w.revoke(l))
	})
}

func TestEndingATokenWhileKeepitIsDownIsFinishedLater(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.sim.SetDown(true)
		w.refused(w.try(logical.DeleteOperation, "tokens/"+l.name(), nil), http.StatusBadGateway, "tried again")
		w.restart()
		w.refused(w.renew(l, 0), http.StatusBadRequest, "has been ended")
		w.sim.SetDown(false)
		w.pass(time.Minute)
		require.False(w.t, w.sim.Accepts(l.credentials()))
	})
}

func TestATokenWhoseReplyWasLostCanBeEndedAtOnce(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		descr := w.token(w.marked()[0]).Descr
		require.Equal(w.t, "pending", w.read("tokens/"+descr).text("state"))
		w.delete("tokens/" + descr)
		w.requireExactlyTheLeased()
	})
}

func TestForceDropsARecordThatCanNeverBeSettled(t *testing.T) {
	inMount(t, switches{DeleteMissesSecondary: true}, func(w *world) {
		path := "tokens/" + w.issue(readerPath, nil).text("token_id")
		w.refused(w.try(logical.DeleteOperation, path, nil), http.StatusBadGateway, "by hand")
		require.Contains(w.t, w.must(w.try(logical.DeleteOperation, path, data{"force": true})).warnings, "may still work")
		require.Empty(w.t, w.list("tokens/", nil))
	})
}
