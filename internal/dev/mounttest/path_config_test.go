package mounttest

import (
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func someCertificate() string {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
}

func TestThreeValuesConfigureAMount(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		require.Nil(w.t, w.read("config").data)
		require.Empty(w.t, w.configure(w.sim.Root(), nil).warnings)
		require.Equal(w.t, viaJSON(data{
			"host": testHost, "username": w.sim.Root().Name, "account_id": w.sim.AccountID(), "ca_cert": "", "request_timeout": 30,
			"rate_limit": 0, "allowed_acls": []string{}, "password_policy": "", "rotation_period": 0, "read_back": "enforce",
			"rotation_schedule": "", "rotation_window": 0, "max_connections": 0, "disable_events": false,
			"disable_automated_rotation": false, "allowed_static_acls": []string{}, "site": "",
		}), w.read("config").data)
	})
}

func TestOrdinarySpellingsOfAConfigEqualTheCleanOne(t *testing.T) {
	cert := someCertificate()
	inWorld(t, switches{}, func(w *world) {
		root := w.sim.Root()
		w.configure(root, data{"host": "dk-co", "ca_cert": cert, "allowed_acls": []string{"MasterAdmin", "Audit"}, "request_timeout": 60})
		clean := w.read("config").data
		for _, typed := range []data{
			{"host": " DK-CO\n"}, {"host": "https://dk-co.keepit.com/"},
			{"username": "\ufeff" + root.Name + "\r\n"}, {"password": "\ufeff" + root.Password + "\n"},
			{"ca_cert": "\ufeff" + strings.ReplaceAll(cert, "\n", "\r\n")},
			{"allowed_acls": " master admin ,AUDIT,audit,"}, {"request_timeout": " pt1m "}, {"request_timeout": "60"},
		} {
			require.Empty(w.t, w.write("config", typed).warnings)
			require.Equal(w.t, clean, w.read("config").data, "%q", typed)
			require.Equal(w.t, root.Password, w.storedConfig().Password)
		}
		require.Contains(w.t, w.write("config", data{"host": "https://dk-co.keepit.com/users/x?y"}).warnings, "path is dropped")
		require.Equal(w.t, clean, w.read("config").data)
	})
}

func TestABadConfigIsRefusedWithItsCauseAndChangesNothing(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		before := w.snapshot()
		secret := w.sim.Root().Password
		for cause, typed := range map[string]data{
			"loopback":              {"host": "http://keepit.test", "password": secret},
			"must be given again":   {"host": "https://other.test"},
			"or username changes":   {"username": "other"},
			"host: it is required":  {"host": ""},
			"colon":                 {"username": "a:b", "password": secret},
			"UTF-16":                {"password": "\ufffd\ufffdp\x00w\x00"},
			"control character":     {"password": "a\tb"},
			"must be one string":    {"password": []string{secret}},
			"at most 128 bytes":     {"username": strings.Repeat("n", 129), "password": secret},
			"PEM":                   {"ca_cert": "/etc/ca.pem"},
			"certificates only":     {"ca_cert": string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: []byte("k")}))},
			"over the most":         {"request_timeout": "1h"},
			"requests a second":     {"rate_limit": -1},
			"under the least of 1m": {"rotation_period": "59s"},
			"letters, digits":       {"account_id": "../x"},
			"cannot reach":          {"account_id": "not-ours"},
			`no role "Auditor"`:     {"allowed_acls": "Auditor"},
			"password policy":       {"password_policy": "absent"},
			`mean "rate_limit"`:     {"ratelimit": 1},
			"check username and":    {"password": "not-the-password"},
			"3 mistakes":            {"host": "mars", "rate_limit": -1, "extra": 1},
		} {
			w.refused(w.tryWrite("config", typed), http.StatusBadRequest, cause)
		}
		require.Equal(w.t, before, w.snapshot())
	})
}

func TestAConfigIsCheckedUnlessToldNotTo(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		w.sim.SetDown(true)
		w.refused(w.tryWrite("config", configFor(w.sim.Root(), nil)), http.StatusBadGateway, "verify_connection=false")
		require.Nil(w.t, w.read("config").data)
		w.configure(w.sim.Root(), data{"verify_connection": false})

		w.sim.SetDown(false)
		w.write("roles/reader", data{"acl": readerACL})
		require.Equal(w.t, w.sim.AccountID(), w.issue(readerPath, nil).text("account_id"))
	})
}

func TestBadCredentialsAreTheCallersMistakeEvenAs403(t *testing.T) {
	inWorld(t, switches{RejectWith403: true}, func(w *world) {
		w.refused(w.tryWrite("config", configFor(keepitsim.Credentials{Name: "n", Password: "wrong-password"}, nil)), http.StatusBadRequest, "HTTP 403")
		require.Equal(w.t, 1, w.sim.FailedSignIns())
	})
}

func TestASingleUseTokenCannotBeTheRoot(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		once := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin", SingleUse: true})
		w.refused(w.tryWrite("config", configFor(once.Credentials(), nil)), http.StatusBadRequest, "single-use")
	})
}

func TestALeasedTokenCannotBeTheRoot(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.refused(w.tryWrite("config", configFor(w.issue(readerPath, nil).credentials(), nil)), http.StatusBadRequest, "leased")
	})
}

func TestAConfigAcceptsWhatItsReadReturned(t *testing.T) {
	cert := someCertificate()
	inWorld(t, switches{}, func(w *world) {
		w.configure(w.sim.Root(), data{"ca_cert": cert, "rate_limit": 2.5, "rotation_period": "P1M", "allowed_acls": "Audit", "request_timeout": "PT1.5S"})
		read := w.read("config").data
		w.write("config", read)
		require.Equal(w.t, read, w.read("config").data)

		w.must(w.try(logical.PatchOperation, "config", data{"rate_limit": nil}))
		read["rate_limit"] = 0
		require.Equal(w.t, viaJSON(read), w.read("config").data)
	})
}

func TestPatchingWhatDoesNotExistIs404(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		for _, path := range []string{"config", "roles/none", "static-roles/none"} {
			w.refused(w.try(logical.PatchOperation, path, nil), http.StatusNotFound, "to patch")
		}
	})
}

func TestStrandingLiveTokensNeedsForce(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		elsewhere := configFor(w.sim.Root(), data{"host": "https://other.test"})
		w.refused(w.try(logical.DeleteOperation, "config", nil), http.StatusBadRequest, "1 live tokens", "force=true")
		w.refused(w.tryWrite("config", elsewhere), http.StatusBadRequest, "force=true")
		w.refused(w.tryWrite("config", data{"account_id": w.sim.AddSubaccount()}), http.StatusBadRequest, "force=true")
		w.configure(w.sim.Login(), nil) // Other credentials for the same account strand nothing.

		elsewhere["force"] = true
		w.write("config", elsewhere)
		calls := w.sim.TotalCalls()
		w.refused(w.revoke(l), http.StatusBadGateway, "no longer configured", testHost)
		require.Equal(w.t, calls, w.sim.TotalCalls(), "the new host was asked about the old host's token")

		w.must(w.try(logical.DeleteOperation, "config", data{"force": "true"}))
		w.refused(w.tryRead(readerPath, nil), http.StatusBadRequest, "not configured")
		w.configure(w.sim.Root(), nil)
		w.must(w.revoke(l))
		require.False(w.t, w.sim.Accepts(l.credentials()))
		w.delete("config")
	})
}

func TestAConfigWarnsOfARootThatNothingWillRenew(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		root := w.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin", Lifetime: "PT48H"})
		require.Contains(w.t, w.configure(root.Credentials(), nil).warnings, "expires at 2000-01-03T00:00:00Z and nothing will renew it")
		require.Empty(w.t, w.write("config", data{"rotation_period": "30d"}).warnings)
	})
}

func TestTheOperatorBoundsThePool(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.write("config", data{"max_connections": 8, "verify_connection": false})
		require.EqualValues(w.t, 8, w.connections.Load())
		w.refused(w.tryWrite("config", data{"max_connections": 10_001}), http.StatusBadRequest, "over the most")
	})
}

func TestAReplyToForceSaysWhatItOverrode(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		require.Empty(w.t, w.write("config", data{"force": true}).warnings)
		w.issue(readerPath, nil)
		w.takeOver(keepitsim.Token{})
		const stranded = "force: 1 live tokens and 1 static roles depend on"
		require.Contains(w.t, w.configure(w.sim.Root(), data{"host": "https://other.test", "force": true}).warnings, stranded)
		require.Contains(w.t, w.must(w.try(logical.DeleteOperation, "config", data{"force": true})).warnings, stranded)
	})
}
