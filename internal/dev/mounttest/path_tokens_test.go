package mounttest

import (
	"bytes"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/vault/api"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestATokenIsTracedByItsIDNameOrDescription(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, data{"ttl": "5m"})
		w.restart()
		for _, clue := range []string{l.text("token_id"), l.name(), w.token(l.name()).Descr} {
			require.Equal(w.t, data{
				"token_id": l.text("token_id"), "role": "reader", "state": "live", "username": l.name(), "acl": readerACL, "singleuse": false,
				"account_id": w.sim.AccountID(), "url": testHost, "display_name": "approle-app", "entity_id": "entity-1", "request_id": "request-1",
				"entity_name": "", "entity_disabled": false, "entity_aliases": []any{},
				"issued_at": "2000-01-01T00:00:00Z", "leased_until": "2000-01-01T00:05:00Z", "expires_at": "2000-01-01T01:00:00Z",
			}, w.read("tokens/"+clue).data)
		}
		require.Nil(w.t, w.read("tokens/nobody").data)
		w.refused(w.try(logical.DeleteOperation, "tokens/"+w.sim.Login().Name, nil), http.StatusNotFound, "not this mount's")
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

func TestAReadSaysWhoTheEntityIsNow(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		path := "tokens/" + w.issue(readerPath, nil).text("token_id")
		w.system.EntityVal = &logical.Entity{Name: "backup", Disabled: true, Aliases: []*logical.Alias{
			{MountType: "approle", MountAccessor: "auth_1", Name: "the-role-id", Metadata: map[string]string{"role_name": "nightly"}},
			{MountType: "approle", MountAccessor: "auth_2", Name: "a-role-id-that-never-logged-in"},
			{MountType: "userpass", MountAccessor: "auth_3", Name: "alice"},
			{MountType: "kubernetes", MountAccessor: "auth_4", Name: "a-uid", Metadata: map[string]string{"service_account_namespace": "ops", "service_account_name": "job"}},
		}}
		require.Subset(w.t, w.read(path).data, data{"entity_name": "backup", "entity_disabled": true, "entity_aliases": []any{
			data{"name": "nightly", "mount_type": "approle", "mount_accessor": "auth_1"},
			data{"name": "", "mount_type": "approle", "mount_accessor": "auth_2"},
			data{"name": "alice", "mount_type": "userpass", "mount_accessor": "auth_3"},
			data{"name": "ops/job", "mount_type": "kubernetes", "mount_accessor": "auth_4"},
		}})
		w.system.EntityVal = nil
		gone := w.read(path)
		require.Subset(w.t, gone.data, data{"entity_id": "entity-1", "entity_name": ""})
		require.Empty(w.t, gone.warnings)
	})
}

func TestTokensAreListedByEntity(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.issue(readerPath, nil)
		hers := w.must(w.issueFor("entity-2", readerPath)).text("token_id")
		w.restart()
		listed := as[struct {
			Info map[string]data `json:"key_info"`
		}](w, w.try(logical.ListOperation, "tokens/", data{"entity_id": "entity-2"})).Info
		require.Len(w.t, listed, 1)
		require.Equal(w.t, "entity-2", listed[hers]["entity_id"])
	})
}

func TestThe404SaysThatANameIsTheRootsOrAStaticRoles(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		static := w.sim.AddToken(keepitsim.Token{ACL: "Audit"}).Name
		w.write("static-roles/siem", data{"username": static, "rotation_period": "24h"})
		for name, says := range map[string]string{w.sim.Root().Name: "is the mount's root credential", static: `belongs to static role "siem"`} {
			w.refused(w.try(logical.DeleteOperation, "tokens/"+name, nil), http.StatusNotFound, says)
			require.True(w.t, w.exists(name))

			resp, err := w.backend.HandleRequest(w.process.ctx, &logical.Request{Operation: logical.ReadOperation, Path: "tokens/" + name})
			require.NoError(w.t, err)
			require.Equal(w.t, http.StatusNotFound, resp.Data[logical.HTTPStatusCode])
			body, _ := resp.Data[logical.HTTPRawBody].([]byte)
			_, err = api.ParseSecret(bytes.NewReader(body))
			require.ErrorContains(w.t, err, says, "the CLI would not show it")
		}
	})
}

func TestForceDropsADamagedRecordAndLeavesTheTokenToItsLease(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l, entries := w.issue(readerPath, nil), w.snapshot()
		entries[store.LedgerPrefix+"reader/"+l.text("token_id")] = `{"format":1,"id":`
		w.restore(entries)
		path := "tokens/" + l.text("token_id")
		w.refused(w.try(logical.DeleteOperation, path, nil), http.StatusBadRequest, "damaged", "force=true")
		require.Contains(w.t, w.must(w.try(logical.DeleteOperation, path, data{"force": true})).warnings, "may still work")
		require.Zero(w.t, w.status().Unreadable)
		w.must(w.revoke(l))
		w.requireExactlyTheLeased()
	})
}

func TestForceDropsARecordThatStorageNeverTook(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		w.faults.follow(func(_ int, s step) (f fault) {
			if s.op == opPut || s.op == opErase {
				f = faultNamed(storageFaults, "fails")
			}
			return f
		})
		require.False(w.t, w.tryRead("creds/all/"+customer, nil).ok())
		w.faults.follow(nil)
		w.must(w.try(logical.DeleteOperation, "tokens/"+w.list("tokens/", nil)[0], data{"force": true}))
		require.Empty(w.t, w.list("tokens/", nil))
	})
}
