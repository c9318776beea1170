package mounttest

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/vault/sdk/helper/consts"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestAStandbyForwardsWhatWritesAndDoesNothingByItself(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rotation_period": "1m"})
		w.takeOver(keepitsim.Token{})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		w.system.ReplicationStateVal = consts.ReplicationPerformanceStandby
		w.restart()
		before, calls := w.snapshot(), w.sim.TotalCalls()

		for op, paths := range map[logical.Operation][]string{
			logical.ReadOperation:   {readerPath, siemCreds, "status", "tokens/x"},
			logical.ListOperation:   {"tokens/"},
			logical.UpdateOperation: {"config", rotateRootPath, "roles/reader", readerPath, "static-roles/siem", "rotate-role/siem", "tidy", "selftest"},
			logical.PatchOperation:  {"config", "roles/reader", "static-roles/siem"},
			logical.DeleteOperation: {"config", "roles/reader", "static-roles/siem", "tokens/x"},
		} {
			for _, path := range paths {
				require.Equal(w.t, logical.ErrReadOnly.Error(), w.try(op, path, nil).err, "%s %s", op, path)
			}
		}
		require.Equal(w.t, readerACL, w.read("roles/reader").text("acl"))
		w.pass(2 * time.Hour)
		require.Equal(w.t, before, w.snapshot())
		require.Equal(w.t, calls, w.sim.TotalCalls())
	})
}

func TestAStandbyForwardsRenewalAndRevocation(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.system.ReplicationStateVal = consts.ReplicationPerformanceStandby
		w.restart()
		require.Equal(w.t, logical.ErrReadOnly.Error(), w.renew(l, 0).err)
		require.Equal(w.t, logical.ErrReadOnly.Error(), w.revoke(l).err)
		require.True(w.t, w.sim.Accepts(l.credentials()))
	})
}

func TestAPerformanceSecondarySweepsAndRotatesNothing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"rotation_period": "1m"})
		w.takeOver(keepitsim.Token{})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		require.Len(w.t, w.marked(), 1)
		w.system.ReplicationStateVal = consts.ReplicationPerformanceSecondary
		w.restart()
		root, updates := w.storedConfig(), w.sim.Calls(keepitsim.OpUpdate)

		w.pass(2 * time.Hour)
		require.Empty(w.t, w.marked())
		require.Equal(w.t, root, w.storedConfig())
		require.Equal(w.t, updates, w.sim.Calls(keepitsim.OpUpdate))
	})
}

func TestInvalidationDropsWhatWasCached(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l, old := w.issue(readerPath, nil), w.snapshot()
		w.write("roles/reader", data{"acl": "Audit"})
		w.write("config", data{"rate_limit": 5})
		w.must(w.revoke(l))
		for key, value := range old { // Another node writes.
			require.NoError(w.t, w.storage.Put(context.Background(), &logical.StorageEntry{Key: key, Value: []byte(value)}))
			w.backend.InvalidateKey(context.Background(), key)
		}
		require.Equal(w.t, readerACL, w.read("roles/reader").text("acl"))
		require.EqualValues(w.t, "0", w.read("config").data["rate_limit"])
		require.Equal(w.t, []string{l.text("token_id")}, w.list("tokens/", nil))
	})
}

func TestPasswordsAreSealWrappedAndTheLedgerIsLocal(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		require.Equal(w.t, &logical.Paths{SealWrapStorage: []string{"config", "static-roles/"}, LocalStorage: []string{"ledger/", "issuer"}}, w.backend.SpecialPaths())
	})
}

func TestATokensEventsNameItsAccount(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.sim.AddSubaccount()
		w.write("roles/reader", data{"allowed_account_ids": customer})
		w.must(w.revoke(w.issue(readerPath+"/"+customer, nil)))
		accounts := map[logical.EventType]string{}
		for _, event := range w.sentEvents() {
			if account := event.Event.GetMetadata().GetFields()["account_id"].GetStringValue(); account != "" {
				accounts[event.Type] = account
			}
		}
		require.Equal(w.t, map[logical.EventType]string{"keepit/token-issue": customer, "keepit/token-revoke": customer}, accounts)
	})
}

func TestEachChangeSendsAnEvent(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.must(w.revoke(w.issue(readerPath, nil)))
		w.write(rotateRootPath, nil)
		w.takeOver(keepitsim.Token{})
		w.write("rotate-role/siem", nil)
		for _, path := range []string{"static-roles/siem", "roles/reader", "config"} {
			w.delete(path)
		}
		sent := map[logical.EventType]bool{}
		for _, event := range w.sentEvents() {
			sent[event.Type] = true
		}
		require.Equal(w.t, map[logical.EventType]bool{
			"keepit/config-write": true, "keepit/role-write": true, "keepit/token-issue": true, "keepit/token-revoke": true,
			"keepit/root-rotate": true, "keepit/static-role-write": true, "keepit/static-role-rotate": true,
			"keepit/static-role-delete": true, "keepit/role-delete": true, "keepit/config-delete": true,
		}, sent)
	})
}

type refusingSender struct{ calls int }

func (s *refusingSender) SendEvent(context.Context, logical.EventType, *logical.EventData) error {
	s.calls++
	return errors.New("this server has no events")
}

func TestAServerWithoutEventsFailsNoRequest(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		sender := &refusingSender{}
		require.NoError(w.t, w.backend.Setup(context.Background(), &logical.BackendConfig{System: w.backend.System(), Logger: w.backend.Logger(), EventsSender: sender}))
		for range 20 {
			lease := w.issue(readerPath, nil)
			synctest.Wait()
			require.Equal(w.t, http.StatusOK, w.revoke(lease).status)
		}
		require.Equal(w.t, 3, sender.calls)
	})
}
