package mounttest

import (
	"net/http"
	"strings"
	"testing"
	"time"
	"vault-plugin-secrets-keepit/internal/store"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"
)

func TestARoleKeepsWhatAWriteOmitsAndAcceptsItsOwnRead(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.system.SetPasswordPolicy("long", func() (string, error) { return "from-the-policy", nil })
		full := data{
			"acl": "Audit", "allowed_acls": []string{readerACL}, "lifetime": "P1M", "expires": "2000-01-20T00:00:00Z", "singleuse": true,
			"ttl": 600, "max_ttl": "P1Y", "descr": "for {{.DisplayName}}", "credential_mode": "assigned", "username_template": "n-{{.TokenID}}",
			"password_policy": "long", "account_id": w.sim.AddSubaccount(), "max_tokens": 3, "connectors": []string{"all"},
			"account_required": true, "allowed_account_ids": []string{"*", "a-1"},
		}
		w.write("roles/full", full)
		require.Equal(w.t, viaJSON(full), w.read("roles/full").data)

		w.write("roles/full", data{"max_tokens": "4"})
		w.must(w.try(logical.PatchOperation, "roles/full", data{"ttl": nil, "lifetime": "0", "descr": ""}))
		full["max_tokens"], full["ttl"], full["lifetime"], full["descr"] = 4, 0, "", ""
		require.Equal(w.t, viaJSON(full), w.read("roles/full").data)

		time.Sleep(30 * 24 * time.Hour) // Also once its expires has passed.
		w.write("roles/full", w.read("roles/full").data)
		require.Equal(w.t, viaJSON(full), w.read("roles/full").data)
	})
}

func TestOrdinarySpellingsOfARoleEqualTheCleanOne(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for field, spellings := range map[string][]any{
			"lifetime":        {"PT30M", "pt30m", "PT0.5H", "PT0,5H", "30m", "1800", 1800, " 30m ", "0H30M", "30 minutes", "30 Mins"},
			"max_ttl":         {"P7D", "P1W", "7d", "168h", "1 week", "6 days and 24 hours"},
			"expires":         {"2000-01-09T00:00:00Z", "2000-01-09T02:00:00.5+02:00", "2000-01-09 00:00:00Z", "2000-01-09T00:00:00", "2000-01-09"},
			"acl":             {"MasterAdmin", "masteradmin", " Master Admin "},
			"singleuse":       {true, "true", "1", "yes", "ON", "tRuE"},
			"credential_mode": {"assigned", " Assigned"},
		} {
			w.write("roles/clean", data{"acl": readerACL})
			w.write("roles/clean", data{field: spellings[0]})
			for _, typed := range spellings {
				w.delete("roles/typed")
				w.write("roles/typed", data{"acl": readerACL})
				w.write("roles/typed", data{field: typed})
				require.Equal(w.t, w.read("roles/clean").data[field], w.read("roles/typed").data[field], "%s=%v", field, typed)
			}
		}
		require.Contains(w.t, w.write("roles/typed", data{"expires": "2000-01-09"}).warnings, "no time zone")
	})
}

func TestABadRoleIsRefusedWithItsCauseAndChangesNothing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		before := w.snapshot()
		for cause, typed := range map[string]data{
			"acl: it is required":       {"acl": ""},
			"it has MasterAdmin":        {"acl": "Reader"},
			"allowed_acls: Keepit has":  {"allowed_acls": "Audit,Reader"},
			`mean "singleuse"`:          {"single_use": true},
			`mean "descr"`:              {"description": "x"},
			"minute":                    {"lifetime": "1M"},
			"lifetime: ":                {"lifetime": "1 moon"},
			"under the least of 10s":    {"lifetime": "9s"},
			"max_ttl: ":                 {"max_ttl": 5},
			"negative":                  {"ttl": -1},
			"longer than max_ttl":       {"ttl": "2h", "max_ttl": "1h"},
			"expires: ":                 {"expires": "03/04/2027"},
			"already passed":            {"expires": "1999-12-31"},
			"generated or assigned":     {"credential_mode": "random"},
			"whole number":              {"max_tokens": -1},
			"at most 4096":              {"descr": strings.Repeat("x", 4097)},
			"at most 255":               {"descr": strings.Repeat("x", 256)},
			"Missing":                   {"descr": "{{.Missing}}"},
			"XML cannot carry":          {"descr": "bell\a"},
			"Windows code page":         {"descr": "S\ufffdren"},
			"not UTF-8":                 {"descr": "S\xf8ren"},
			"same name twice":           {"username_template": "fixed"},
			"colon":                     {"username_template": "a:{{.TokenID}}"},
			"not safe in a URL":         {"username_template": "../{{.TokenID}}"},
			"sys/policies/password":     {"password_policy": "absent"},
			"name: it is given by the ": {"name": "other"},
		} {
			w.refused(w.tryWrite("roles/reader", typed), http.StatusBadRequest, cause)
		}
		w.refused(w.tryWrite("roles/"+strings.Repeat("n", 129), data{"acl": "Audit"}), http.StatusBadRequest, "at most 128")
		w.refused(w.tryWrite("roles/a/b", data{"acl": "Audit"}), http.StatusBadRequest, "not a role's name")
		w.refused(w.tryWrite("roles/"+store.EngineRole, data{"acl": "Audit"}), http.StatusBadRequest, "not a role's name")
		require.Equal(w.t, before, w.snapshot())
	})
}

func TestRoleNamesMatchExactly(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("roles/admin", data{"acl": "MasterAdmin"})
		w.refused(w.tryRead("creds/ADMIN", nil), http.StatusBadRequest, "no role")
		w.refused(w.tryRead(readerPath, data{"name": "admin"}), http.StatusBadRequest, "given by the path")
		w.refused(w.tryWrite("roles/Admin", data{"acl": "Audit"}), http.StatusBadRequest, "only by letter case")

		// This is what a storage backend that folds case would return.
		entries := w.snapshot()
		entries["roles/ADMIN"] = entries["roles/admin"]
		w.restore(entries)
		w.refused(w.tryRead("creds/ADMIN", nil), http.StatusBadRequest, "no role")
		require.Empty(w.t, w.marked())
	})
}

func TestAnUncheckedACLIsAcceptedWithAWarning(t *testing.T) {
	inWorld(t, switches{NoRoleList: true}, func(w *world) {
		require.Contains(w.t, w.write("roles/early", data{"acl": "limited support"}).warnings, "not configured yet")
		w.configure(w.sim.Root(), nil)
		require.Equal(w.t, readerACL, w.issue("creds/early", nil).text("acl"))
		require.Contains(w.t, w.write("roles/custom", data{"acl": "Our Own"}).warnings, "not checked")
		require.Equal(w.t, "Our Own", w.read("roles/custom").text("acl"))
	})
}

func TestASpellingThatFitsTwoKeepitRolesIsRefused(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.AddRole("AUDIT")
		w.refused(w.tryWrite("roles/r", data{"acl": "audit"}), http.StatusBadRequest, "no role")
		w.write("roles/r", data{"acl": "AUDIT"})
		require.Equal(w.t, "AUDIT", w.read("roles/r").text("acl"))
	})
}

func TestTheMountsAllowedACLsHoldAtWriteIssueAndRenewal(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.write("config", data{"allowed_acls": "Audit"})
		w.refused(w.tryWrite("roles/r", data{"acl": "master admin"}), http.StatusBadRequest, "mount's allowed_acls")
		w.refused(w.tryWrite("roles/r", data{"acl": "Audit", "allowed_acls": "MasterAdmin"}), http.StatusBadRequest, "mount's allowed_acls")
		w.refused(w.tryRead(readerPath, nil), http.StatusBadRequest, "mount's allowed_acls")
		w.refused(w.renew(l, 0), http.StatusBadRequest, "mount's allowed_acls")
	})
}

func TestARoleBeyondTheMountIsToldHowToTuneIt(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		const advice = "vault secrets tune -max-lease-ttl=8784h keepit/"
		require.Contains(w.t, w.write("roles/reader", data{"lifetime": "P1Y"}).warnings, advice)
		l := w.issue(readerPath, nil)
		require.Contains(w.t, l.warnings, advice)
		require.Equal(w.t, "PT768H", w.token(l.name()).Lifetime)
	})
}

func TestListsArePagedAndHaveKeyInfo(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		for _, name := range []string{"c", "a", "b"} {
			w.write("roles/"+name, data{"acl": "Audit"})
		}
		require.Equal(w.t, []string{"a", "b", "c", "reader"}, w.list("roles/", data{"list": "true"}))
		require.Equal(w.t, []string{"b", "c"}, w.list("roles", data{"after": "a", "limit": "2"}))
		require.Empty(w.t, w.list("roles/", data{"after": "z"}))
		require.Equal(w.t, data{"a": w.read("roles/a").data}, w.try(logical.ListOperation, "roles/", data{"limit": 1}).data["key_info"])
	})
}
