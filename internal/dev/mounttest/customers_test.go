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

// These tests are about one customer among many: it fails alone, and is served only while it is one.

var (
	answers502     = keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadGateway}
	answersNothing = keepitsim.Fault{Kind: keepitsim.Hang}
)

// providersRoot gives the root a partner's role, which no customer's account has.
var providersRoot = switches{PartnerRoot: true}

func TestAStarGoesByAListOfAtMostFiveMinutes(t *testing.T) {
	for _, nested := range []bool{false, true} {
		inMount(t, providersRoot, func(w *world) {
			id := w.addCustomers(1)[0]
			if nested {
				id = w.sim.AddAccount(keepitsim.Account{Parent: id})
			}
			l := w.issue("creds/all/"+id, nil)
			w.sim.MoveAway(id)
			time.Sleep(5 * time.Minute)
			creates := w.sim.Calls(keepitsim.OpCreate)

			for _, f := range []keepitsim.Fault{answers502, answersNothing} {
				w.faults.always(string(keepitsim.OpAccounts), fault{name: "no list", keepit: f})
				started := time.Now()
				w.must(w.renew(l, 0))
				require.LessOrEqual(w.t, time.Since(started), 2*time.Second)
				require.False(w.t, w.tryRead("creds/all/"+id, nil).ok())
			}
			w.faults.follow(nil)
			time.Sleep(time.Minute)
			w.refused(w.renew(l, 0), http.StatusBadRequest, "no longer")
			w.refused(w.tryRead("creds/all/"+id, nil), http.StatusBadRequest, "no subaccount")
			require.Equal(w.t, creates, w.sim.Calls(keepitsim.OpCreate))
		})
	}
}

func TestBrokenCustomersHoldUpNoOther(t *testing.T) {
	for name, f := range map[string]keepitsim.Fault{"502": answers502, "no answer": answersNothing} {
		t.Run(name, func(t *testing.T) {
			inMount(t, providersRoot, func(w *world) {
				ids := w.addCustomers(41)
				slices.Sort(ids)
				broken, healthy := ids[:40], ids[40]
				branch := w.sim.AddAccount(keepitsim.Account{Parent: healthy})
				for _, id := range append(slices.Repeat(broken[:1], 25), broken...) {
					w.leases.remove(w.issue("creds/all/"+id, data{"ttl": "1m"}))
				}
				for _, id := range broken {
					w.sim.BreakAccount(id, f)
				}
				lost := w.issue("creds/all/"+healthy, data{"ttl": "10m"})
				w.leases.remove(lost)
				w.pass(14 * time.Minute)
				require.False(w.t, w.exists(lost.name()))
				require.Contains(w.t, w.status().CleanUpError, "40 accounts")

				w.issue("creds/all/"+branch, nil)
				report := as[struct {
					Accounts []string
					Failed   []string `json:"accounts_failed"`
				}](w, w.write("tidy", nil))
				require.ElementsMatch(w.t, []string{w.sim.AccountID(), healthy, branch}, report.Accounts)
				require.Equal(w.t, broken, report.Failed)

				for _, id := range broken {
					w.sim.BreakAccount(id, keepitsim.Fault{})
				}
				w.pass(3 * time.Minute)
				w.requireExactlyTheLeased()
				require.Empty(w.t, w.status().CleanUpError)
			})
		})
	}
}

func TestARoleCanRequireAnAccount(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		id := w.sim.AddSubaccount()
		role := data{"acl": "Audit", "lifetime": "1h", "allowed_account_ids": id}
		require.Contains(w.t, w.write("roles/two", role).warnings, "account_required")
		own := w.issue("creds/two", nil)

		require.Empty(w.t, w.write("roles/two", data{"allowed_account_ids": id, "account_required": true}).warnings)
		require.Empty(w.t, w.write("roles/two", role).warnings)
		w.refused(w.tryRead("creds/two", nil), http.StatusBadRequest, "account_required", "creds/two/<account id>")
		w.refused(w.renew(own, 0), http.StatusBadRequest, "another account")
		w.must(w.renew(w.issue("creds/two/"+id, nil), 0))

		w.refused(w.tryWrite("roles/two", data{"allowed_account_ids": ""}), http.StatusBadRequest, "account_required: ")
		require.Empty(w.t, w.write("roles/two", data{"allowed_account_ids": id, "account_required": false}).warnings)
	})
}

type unmanagedReply struct {
	Keys []string
	Info map[string]struct {
		Account string `json:"account_id"`
	} `json:"key_info"`
	Failed []string `json:"accounts_failed"`
	After  string   `json:"resume_after"`
}

func (w *world) unmanagedEverywhere(query data) (unmanagedReply, string) {
	w.t.Helper()
	query["all_accounts"] = true
	r := w.must(w.try(logical.ListOperation, "unmanaged/", query))
	return as[unmanagedReply](w, r), r.warnings
}

func TestUnmanagedCanCoverEveryAccount(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		ids := w.addCustomers(4)
		w.issue("creds/all/"+ids[0], nil)
		want := []string{w.sim.AccountID() + "/" + w.list("unmanaged/", nil)[0]} // The browser session.
		for _, id := range ids[:3] {
			want = append(want, id+"/"+w.sim.AddToken(keepitsim.Token{Account: id}).Name)
		}
		w.sim.BreakAccount(ids[3], answers502)
		slices.Sort(want)

		all, warnings := w.unmanagedEverywhere(data{})
		require.Equal(w.t, want, all.Keys)
		for key, entry := range all.Info {
			require.Regexp(w.t, "^"+entry.Account+"/", key)
		}
		require.Equal(w.t, ids[3:], all.Failed)
		require.Regexp(w.t, ids[3]+" is left out: .*502", warnings)

		page, _ := w.unmanagedEverywhere(data{"after": want[0], "limit": 2})
		require.Equal(w.t, want[1:3], page.Keys)
		w.refused(w.try(logical.ListOperation, "unmanaged/", data{"all_accounts": true, "account_id": ids[0]}), http.StatusBadRequest, "all_accounts", "account_id")
	})
}

func TestUnmanagedSaysWhereToGoOnNearItsDeadline(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		for _, id := range w.addCustomers(300) {
			w.sim.AddToken(keepitsim.Token{Account: id})
		}
		w.sim.Observe(func(call keepitsim.Call) {
			if call.Op == keepitsim.OpList {
				time.Sleep(4 * time.Second)
			}
		})
		started := time.Now()
		first, warnings := w.unmanagedEverywhere(data{})
		require.Less(w.t, time.Since(started), time.Minute)
		require.Contains(w.t, warnings, "after="+first.After)
		rest, _ := w.unmanagedEverywhere(data{"after": first.After})
		require.Empty(w.t, rest.After)
		require.Len(w.t, append(first.Keys, rest.Keys...), 301)
	})
}

func TestOneOfManyCustomersWhoHasLeftStopsRenewing(t *testing.T) {
	for _, apart := range []time.Duration{2 * time.Minute, 40 * time.Minute} {
		inMount(t, providersRoot, func(w *world) {
			ids := w.addCustomers(250)
			left, stays := w.issue("creds/all/"+ids[0], nil), w.issue("creds/all/"+ids[1], nil)
			w.sim.SetLatency(150 * time.Millisecond)
			w.sim.MoveAway(ids[0])
			time.Sleep(5 * time.Minute)
			w.renew(left, 0) // It starts the walk, and cannot wait for its end.
			time.Sleep(apart)
			w.refused(w.renew(left, 0), http.StatusBadRequest, "no longer")
			w.must(w.renew(stays, 0))
		})
	}
}

func TestAProviderWhoseOwnAccountHasOnlyPartnersRolesServesItsCustomers(t *testing.T) {
	inWorld(t, switches{PartnerRoot: true, PartnerRolesOnly: true}, func(w *world) {
		w.configure(w.sim.Root(), data{"allowed_acls": "audit"})
		id := w.addCustomers(1)[0]
		w.write("roles/one", data{"acl": "audit", "lifetime": "1h", "account_id": id})
		for _, path := range []string{"creds/all/" + id, "creds/one"} {
			require.Equal(w.t, "Audit", w.token(w.issue(path, nil).name()).ACL)
		}
		w.refused(w.tryWrite("roles/own", data{"acl": "Audit"}), http.StatusBadRequest, "no role")
		w.refused(w.tryWrite("roles/all", data{"acl": "Audti"}), http.StatusBadRequest, "no role")
		w.write(rotateRootPath, nil)
		require.Equal(w.t, keepitsim.PartnerParent, w.token(w.storedConfig().Username).ACL)
		require.Equal(w.t, "clean", w.write("tidy", nil).text("verdict"))
	})
}

func TestASubaccountThatHasBecomeEmptyDoesNotFailTidy(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		id := w.addCustomers(1)[0]
		l := w.issue("creds/all/"+id, nil)
		w.sim.RemoveToken(l.name())
		time.Sleep(10 * time.Minute)
		w.restart()
		report := w.write("tidy", data{"dry_run": false})
		require.Contains(w.t, as[surveyPage](w, report).Accounts, id)
		require.Contains(w.t, report.text("summary"), "0 gone, 0 changed, 1 skipped")
		require.Contains(w.t, report.warnings, "delete tokens/<id>")
		w.delete("tokens/" + l.text("token_id"))
		require.Equal(w.t, "clean", w.write("tidy", nil).text("verdict"))
		unmanaged, warnings := w.unmanagedEverywhere(data{})
		require.Empty(w.t, unmanaged.Failed)
		require.Empty(w.t, warnings)
	})
}
