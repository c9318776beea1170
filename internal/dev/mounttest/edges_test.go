package mounttest

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestTheFactoryRefusesAnIncompleteConfig(t *testing.T) {
	_, err := keepit.Factory(t.Context(), &logical.BackendConfig{})
	require.ErrorContains(t, err, "storage view")
}

func TestEachBadValueOfTheNewerFieldsIsNamed(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		w.refused(w.tryWrite("config", data{"host": strings.Repeat("h", 3000)}), http.StatusBadRequest, "longer than 2048", "username: it is required", "password: it is required")
		w.configure(w.sim.Root(), nil)
		for cause, typed := range map[string]data{
			"enforce, strict or warn": {"read_back": "off"}, "for the delete of config": {"teardown": true},
			"write a list of": {"allowed_acls": 7}, "at most 100 names": {"allowed_acls": strings.Repeat("a,", 101)},
			"at most 1048576": {"ca_cert": strings.Repeat("c", 1<<20+1)}, `"...: the fields are`: {strings.Repeat("f", 100): 1},
			"certificate 1 cannot be read": {"ca_cert": "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----"},
		} {
			w.refused(w.tryWrite("config", typed), http.StatusBadRequest, cause)
		}
		w.refused(w.tryRead("metrics", data{"format": "prometheus"}), http.StatusBadRequest, "takes no fields")
		w.refused(w.try(logical.ListOperation, "unmanaged/", data{"account_id": "stranger"}), http.StatusBadRequest, "account_id: ")
		for _, path := range []string{"unmanaged/", "accounts/", "status/", "roles/", "tokens/"} {
			w.refused(w.try(logical.ListOperation, path, data{"limit": "all"}), http.StatusBadRequest, "whole number")
		}
		for _, path := range []string{"tidy", "selftest", rotateRootPath, "rotate-role/siem"} {
			w.refused(w.tryWrite(path, data{"x": 1}), http.StatusBadRequest, `unknown field "x"`)
		}
	})
}

func TestConnectorsThatCannotBeCheckedYetAreAcceptedWithAWarning(t *testing.T) {
	inWorld(t, switches{NoConnectorList: true}, func(w *world) {
		role := data{"acl": "Audit", "lifetime": "1h", "ttl": "2h", "connectors": "Mail"}
		early := w.write("roles/reader", role).warnings
		require.Contains(w.t, early, "not checked until a token is issued")
		require.Contains(w.t, early, "ttl is longer than lifetime")
		w.configure(w.sim.Root(), nil)
		require.Contains(w.t, w.write("roles/reader", role).warnings, "no token is issued until")
		w.refused(w.tryRead(readerPath, nil), http.StatusBadGateway, "list connectors")

		w.sim.SetSwitches(switches{})
		w.write("roles/reader", data{"connectors": "all"})
		require.Contains(w.t, w.issue(readerPath, nil).warnings, "has no connectors")
	})
}

func TestAnAccountWhoseChildrenAreRefusedHidesNoOther(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		ids := w.addCustomers(2)
		branch := w.sim.AddAccount(keepitsim.Account{Parent: ids[1]})
		w.sim.Inject(func(call keepitsim.Call) keepitsim.Fault {
			if call.Account == ids[0] {
				return keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusForbidden}
			}
			return keepitsim.Fault{}
		})
		w.issue("creds/all/"+branch, nil)
		report := w.write("tidy", nil)
		require.Equal(w.t, "incomplete", report.text("verdict"))
		require.Contains(w.t, report.warnings, ids[0]+" is left out")
	})
}

func TestATeardownWaitsForKeepitsWordOnANewToken(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.sim.RemoveToken(w.issue(readerPath, nil).name())
		w.refused(w.try(logical.DeleteOperation, "config", tearDown), http.StatusTooManyRequests, "1 tokens are left")
		require.Contains(w.t, w.read("status").warnings, "being torn down")
		w.must(w.try(logical.DeleteOperation, "config", tearDown))
	})
}

func TestEndingATokenThatKeepitDoesNotListYetSaysSo(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l := w.issue(readerPath, nil)
		w.sim.RemoveToken(l.name())
		require.Contains(w.t, w.must(w.try(logical.DeleteOperation, "tokens/"+l.text("token_id"), nil)).warnings, "may yet appear")
		w.pass(2 * time.Minute)
		w.loseAReply(keepitsim.Fault{Kind: keepitsim.Status, Status: 503})
		w.refused(w.try(logical.DeleteOperation, "tokens/"+w.list("tokens/", nil)[0], nil), http.StatusTooManyRequests, "deleted if it appears")
	})
}

func TestTidySaysWhatItCouldNotDelete(t *testing.T) {
	inMount(t, switches{DeleteMissesSecondary: true}, func(w *world) {
		before := w.snapshot()
		w.issue(readerPath, nil)
		w.restore(before)
		time.Sleep(10 * time.Minute)
		report := w.write("tidy", data{"dry_run": false})
		require.Equal(w.t, "attention", report.text("verdict"))
		require.Contains(w.t, report.warnings, "not everything was cleaned up")
	})
}

func TestAnExpiryThatCannotBeReadIsNeverTakenForNone(t *testing.T) {
	for cause, edit := range map[string]func(*keepitsim.Token){
		"unknown form":       func(t *keepitsim.Token) { t.Lifetime = "a while" },
		"unknown which wins": func(t *keepitsim.Token) { t.Expires = t.Created.Add(48 * time.Hour) },
	} {
		inMount(t, switches{}, func(w *world) {
			w.editBeforeListing(edit)
			require.Contains(w.t, w.issue(readerPath, nil).warnings, cause)
			w.sim.AddToken(keepitsim.Token{Name: "odd", Lifetime: "a while"})
			require.Contains(w.t, fmt.Sprint(w.try(logical.ListOperation, "unmanaged/", nil).data), "expires_at:unknown")
		})
	}
}

func TestAnIgnoredPasswordDoesNotLockAStaticTokenOut(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		held := w.read(siemCreds).credentials()
		w.sim.SetSwitches(switches{UpdateIgnoresPassword: true, LockOutAfter: 5})
		w.refused(w.tryWrite("rotate-role/siem", nil), http.StatusBadGateway, "does not accept it")
		w.pass(3 * time.Hour)
		require.True(w.t, w.sim.Accepts(held))
	})
}

func TestStatusBoundsItsAdviceAndAListShowsADamagedRole(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		entries := w.snapshot()
		for i := range 25 {
			entries[fmt.Sprint("static-roles/s", i)] = "{"
		}
		w.restore(entries)
		require.Contains(w.t, w.read("status").warnings, "5 more: see vault list")
		require.Contains(w.t, fmt.Sprint(w.try(logical.ListOperation, "static-roles/", data{"limit": 1}).data), "it is damaged")
	})
}

func TestAStaticRoleThatAnotherNodeChangedIsReadAgain(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		const key = "static-roles/siem"
		w.takeOver(keepitsim.Token{})
		w.read(key)
		require.NoError(w.t, w.storage.Delete(context.Background(), key))
		w.backend.InvalidateKey(context.Background(), key)
		require.Nil(w.t, w.read(key).data)
	})
}

func TestAValueThatCannotBeReadIsNotBlamedOnAnotherField(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		w.configure(w.sim.Root(), nil)
		w.write("roles/reader", data{"acl": "Audit", "ttl": "1m", "max_ttl": "5m"})
		for _, c := range []struct {
			path, bad, good string
			typed           data
		}{
			{"config", "rotation_schedule", "rotation_window", data{"rotation_schedule": "weekly", "rotation_window": "2h"}},
			{"static-roles/siem", "skip_import_rotation", "password", data{"username": "siem", "password": "the present one", "skip_import_rotation": "sure"}},
			{"roles/reader", "max_ttl", "ttl", data{"ttl": "1h", "max_ttl": "a day"}},
		} {
			answer := w.tryWrite(c.path, c.typed)
			w.refused(answer, http.StatusBadRequest, c.bad+": ")
			require.NotContains(w.t, answer.err, "- "+c.good+": ")
		}
	})
}

func TestASlowRevocationDoesNotBringBackARecordThatATeardownBuried(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		l, _ := w.tryIssue(readerPath, nil)
		time.Sleep(2 * time.Minute)
		w.sim.FailNext(keepitsim.OpDelete, keepitsim.Fault{Kind: keepitsim.Hang})
		require.False(w.t, w.revoke(l).ok())
		w.must(w.try(logical.DeleteOperation, "config", tearDown))
		time.Sleep(time.Minute) // The first delete runs out of time.
		require.Empty(w.t, w.list("tokens/", nil))
		w.must(w.revoke(l))
	})
}
