package mounttest

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// The files in testdata/format1 are what format 1 stores. They never change:
// every later release must open them.
func fixture[T any](t tester, name string) T {
	return readJSON[T](t, "../../../testdata/format1/"+name)
}

// restoreFormat1 starts the plugin on the fixtures, gives Keepit their tokens, and returns their lease.
func (w *world) restoreFormat1() *heldLease {
	w.sim.AddRole(partnersACL)
	entries := map[string]string{}
	for key, value := range fixture[map[string]json.RawMessage](w.t, "storage.json") {
		entries[key] = strings.ReplaceAll(string(value), "fixture-account", w.sim.AccountID())
	}
	for _, token := range []keepitsim.Token{
		{Name: "fixture-root", Password: "fixture-pending-password", ACL: "MasterAdmin"}, {Name: "fixture-siem", Password: "fixture-siem-password"},
		{Name: "fixture-former-root"}, {Name: "fixture-live"}, {Name: "fixture-lost", Descr: "vault:fixturea:pendingaaaaaaa"},
	} {
		w.sim.AddToken(token)
	}
	w.system.SetPasswordPolicy("long", func() (string, error) { return "from-the-policy", nil })
	w.restore(entries)
	return &heldLease{issuedAt: time.Now().Add(-5 * time.Minute), reply: reply{secret: &logical.Secret{InternalData: fixture[data](w.t, "lease.json")}}}
}

func TestAMountCarriesOnFromFormat1(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		l := w.restoreFormat1()
		require.Equal(w.t, 10*time.Minute, w.must(w.renew(l, 0)).secret.TTL)
		require.Equal(w.t, "fixture-siem-password", w.read(siemCreds).text("password"))
		require.Contains(w.t, w.write("config", data{"password": "fixture-bootstrap-password", "verify_connection": false}).warnings, "rotated this password away")
		w.requireServing()

		w.must(w.revoke(l))
		w.pass(time.Minute)
		for _, name := range []string{"fixture-live", "fixture-lost", "fixture-former-root"} {
			_, stays := w.sim.Token(name)
			require.False(w.t, stays, name)
		}
		require.Equal(w.t, "fixture-pending-password", w.storedConfig().Password)
		require.Empty(w.t, w.list("tokens/", nil))
	})
}

func TestAnEntryOfANewerFormatGetsAClearErrorAndStaysAsItIs(t *testing.T) {
	type call struct {
		op   logical.Operation
		path string
	}
	every := func(path string) []call {
		return []call{{logical.ReadOperation, path}, {logical.UpdateOperation, path}, {logical.PatchOperation, path}, {logical.DeleteOperation, path}}
	}
	for key, calls := range map[string][]call{
		"config":                       append(every("config"), call{logical.ReadOperation, readerPath}, call{logical.UpdateOperation, rotateRootPath}),
		"issuer":                       {{logical.ReadOperation, readerPath}, {logical.UpdateOperation, "tidy"}},
		"roles/reader":                 append(every("roles/reader"), call{logical.ReadOperation, readerPath}),
		"static-roles/siem":            append(every("static-roles/siem"), call{logical.ReadOperation, siemCreds}, call{logical.UpdateOperation, "rotate-role/siem"}),
		"ledger/reader/liveaaaaaaaaaa": {{logical.ReadOperation, "tokens/liveaaaaaaaaaa"}, {logical.DeleteOperation, "tokens/liveaaaaaaaaaa"}},
	} {
		t.Run(key, func(t *testing.T) {
			inWorld(t, switches{}, func(w *world) {
				const newer = `{"format":2,"acl":{"now":"an object"}}`
				l := w.restoreFormat1()
				entries := w.snapshot()
				entries[key] = newer
				w.restore(entries)
				for _, c := range calls {
					w.refused(w.try(c.op, c.path, nil), http.StatusInternalServerError, "format 2", "run the newer plugin")
				}
				w.revoke(l)
				w.pass(48 * time.Hour)
				w.read("status")
				require.Equal(w.t, newer, w.snapshot()[key])
			})
		})
	}
}

func TestALeaseOfANewerFormatGetsAClearError(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		l.secret.InternalData["format"] = 2
		w.refused(w.renew(l, 0), http.StatusBadRequest, "format 2")
		w.refused(w.revoke(l), http.StatusInternalServerError, "format 2")
	})
}

func TestADamagedRoleOrConfigCanBeDeletedAndWrittenAgain(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.restore(map[string]string{"config": `{"format":1,"password":`, "roles/reader": "{}"})
		for _, path := range []string{"config", "roles/reader"} {
			w.refused(w.tryRead(path, nil), http.StatusInternalServerError, "damaged")
			w.delete(path)
		}
		w.configure(w.sim.Root(), nil)
		w.write("roles/reader", data{"acl": readerACL})
		w.requireServing()
	})
}
