package mounttest

import (
	"encoding/base64"
	"net/http"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func (w *world) scrape() string {
	w.t.Helper()
	calls := w.sim.TotalCalls()
	body, err := base64.StdEncoding.DecodeString(w.read("metrics").text(logical.HTTPRawBody))
	require.NoError(w.t, err)
	require.Equal(w.t, calls, w.sim.TotalCalls(), "a scrape called Keepit")
	_, _ = w.public.Write(body)
	return string(body)
}

func TestMetricsCountWhatTheMountDoesAndNameNobody(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/reader", data{"max_tokens": 3})
		w.write("roles/wide", data{"acl": "Audit"})
		w.useExpiringRoot(nil)
		l := w.issue(readerPath, nil)
		w.takeOver(keepitsim.Token{Expires: time.Now().Add(2 * time.Hour)})
		w.tryRead("creds/made-up", nil)
		w.sim.SetSwitches(switches{IgnoreACL: true, NoUpdate: true})
		w.tryRead("creds/wide", nil)
		w.tryWrite("rotate-role/siem", nil)
		w.sim.SetSwitches(switches{NoListing: true})
		w.issue(readerPath, data{"expires": "2000-01-01T00:30:00Z"})
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Cut})
		w.tryRead(readerPath, nil)
		time.Sleep(100 * time.Second)

		text := w.scrape()
		for _, line := range []string{
			`tokens_issued_total{role="reader"} 2`, `tokens_issued_total{role="wide"} 0`, `tokens_live{role="reader"} 2`, `tokens_unchecked_total 1`,
			`tokens_refused_total{reason="invalid",role=""} 1`, `tokens_refused_total{reason="wider",role="wide"} 1`,
			`tokens_refused_total{reason="keepit",role="reader"} 1`, `tokens_refused_total{reason="max_tokens",role="reader"} 1`,
			`cleanups_owed 1`, `oldest_cleanup_age_seconds 100`, `root_expires_in_seconds 10700`, `root_rotation_failures 0`, `root_rejected 0`,
			`static_expires_in_seconds{static_role="siem"} 7100`, `static_rotation_age_seconds{static_role="siem"} 100`, `static_rotation_failures{static_role="siem"} 1`,
			`calls_total{operation="create",status="201"} 3`, `calls_total{operation="create",status="none"} 1`, `call_duration_seconds_count{operation="create"} 4`,
		} {
			require.Contains(w.t, text, "\nkeepit_"+line+"\n")
		}
		for _, private := range []string{w.sim.AccountID(), l.name(), l.text("token_id"), "approle-app", "made-up"} {
			require.NotContains(w.t, text, private)
		}

		w.restart()
		require.Contains(w.t, w.scrape(), "\nkeepit_tokens_issued_total{role=\"reader\"} 0\n", "each mount has a registry of its own")
	})
}

func TestStatusHasAVerdictAndSaysWhatToDo(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		require.Contains(w.t, w.read("status").warnings, "config: the mount is not configured; write host")
		w.configure(w.sim.Root(), nil)
		w.write("roles/reader", data{"acl": readerACL})
		w.issue(readerPath, nil)
		healthy := w.read("status")
		require.Equal(w.t, []string{"ok", "0 failing, 0 warnings; 1 live token, 0 static roles", ""}, []string{healthy.text("verdict"), healthy.text("summary"), healthy.warnings})
		require.Equal(w.t, []string{"cleanups", "clock", "keepit", "read_back", "roles/reader", "root"}, w.list("status/", nil))

		w.sim.RemoveToken(w.sim.Root().Name)
		rejected := w.read("status")
		require.Equal(w.t, "failing", rejected.text("verdict"))
		require.Contains(w.t, rejected.warnings, "write working ones to config")
		require.Contains(w.t, w.scrape(), "keepit_root_rejected 1")
	})
}

func TestTheLastSelftestCanBeListed(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.refused(w.try(logical.ListOperation, "selftest/", nil), http.StatusBadRequest, "write to selftest first")
		w.refused(w.try(logical.ListOperation, "tidy/", nil), http.StatusBadRequest, "write to tidy first")
		w.sim.AddConnector("", "Microsoft 365")
		for verdict, s := range map[string]switches{"pass": {}, "fail": {IgnoreSingleUse: true}, "unknown": {ListHidesACL: true}} {
			w.sim.SetSwitches(s)
			require.Equal(w.t, verdict, w.write("selftest", nil).text("verdict"))
		}
		require.ElementsMatch(w.t, selftest.Checks(), w.list("selftest/", nil))
	})
}

func TestEveryBooleanTakesTheWordsForYesAndNo(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for typed, want := range map[string]bool{"no": false, "OFF": false, "False": false, "0": false, "Yes": true, "on": true, "TRUE": true} {
			w.write("config", data{"verify_connection": typed, "disable_events": typed, "force": typed})
			require.Equal(w.t, want, w.read("config").data["disable_events"])
			require.Equal(w.t, want, w.issue(readerPath, data{"singleuse": typed}).data["singleuse"])
			require.Equal(w.t, want, w.write("tidy", data{"dry_run": typed}).data["dry_run"])
		}
		w.refused(w.tryRead(readerPath, data{"singleuse": "perhaps"}), http.StatusBadRequest, "singleuse: write true or false")
	})
}

func TestOnlyANearMissIsSuggested(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for typed, meant := range map[string]string{"MaxTTL": "max_ttl", "lifetme": "lifetime", "allowed_acl": "allowed_acls", "connector": "connectors", "ACL": "acl", "default_ttl": "ttl"} {
			w.refused(w.tryWrite("roles/reader", data{typed: "1"}), http.StatusBadRequest, `did you mean "`+meant+`"`)
		}
		for _, typed := range []string{"account_ids", "acls", "all", "min_tokens", "min_ttl", "denied_acls", "password", "username", "role", "x"} {
			w.refused(w.tryWrite("roles/reader", data{typed: "1"}), http.StatusBadRequest, "the fields are account_id, account_required, acl, ")
		}
		w.refused(w.tryWrite("config", data{"forge": true}), http.StatusBadRequest, "the fields are")
	})
}

func TestEventsCanBeTurnedOff(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		sent := len(w.sentEvents())
		w.write("config", data{"disable_events": true})
		w.restart()
		w.requireServing()
		require.Len(w.t, w.sentEvents(), sent)
	})
}
