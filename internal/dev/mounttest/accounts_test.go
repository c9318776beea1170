package mounttest

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func (w *world) addCustomers(n int) []string {
	ids := make([]string, n)
	for i := range ids {
		ids[i] = w.sim.AddAccount(keepitsim.Account{FullName: fmt.Sprint("Admin ", i), Company: fmt.Sprint("Customer <", i, ">")})
	}
	w.write("roles/all", data{"acl": "Audit", "lifetime": "8h", "allowed_account_ids": "*"})
	return ids
}

// across works through items with some clients at a time.
func across[T any](clients int, items []T, work func(T)) {
	together(clients, func(client int) {
		for i := client; i < len(items); i += clients {
			work(items[i])
		}
	})
}

func TestSubaccountsAreListedByParent(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		ids := w.addCustomers(3)
		branch := w.sim.AddAccount(keepitsim.Account{Parent: ids[0]})
		require.Equal(w.t, data{"name": "Admin 0", "company": "Customer <0>", "parent": w.sim.AccountID()},
			as[struct {
				Info map[string]data `json:"key_info"`
			}](w, w.try(logical.ListOperation, "accounts/", nil)).Info[ids[0]])
		require.Equal(w.t, []string{branch}, w.list("accounts", data{"parent": ids[0]}))
		slices.Sort(ids)
		require.Equal(w.t, ids[1:2], w.list("accounts/", data{"after": ids[0], "limit": 1}))
		w.refused(w.try(logical.ListOperation, "accounts/", data{"parent": "stranger"}), http.StatusBadRequest, "parent: ")
	})
}

func TestARoleIssuesInTheAccountOfThePathIfItAllowsIt(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		ids := w.addCustomers(2)
		branch := w.sim.AddAccount(keepitsim.Account{Parent: ids[1]})
		w.write("roles/one", data{"acl": "Audit", "lifetime": "1h", "allowed_account_ids": ids[0]})
		for path, account := range map[string]string{"all/" + ids[0]: ids[0], "all/" + branch: branch, "one/" + ids[0]: ids[0], "one": w.sim.AccountID()} {
			l := w.issue("creds/"+path, nil)
			require.Equal(w.t, []string{account, account}, []string{l.text("account_id"), w.token(l.name()).Account})
		}
		require.Len(w.t, w.list("tokens/", data{"account_id": ids[0]}), 2)

		time.Sleep(2 * time.Second)
		w.issue("creds/all/"+w.sim.AddSubaccount(), nil)
		w.write("roles/all", data{"max_tokens": 3})
		w.refused(w.tryRead("creds/all/"+ids[1], nil), http.StatusTooManyRequests, "max_tokens of 3")
	})
}

func TestNoOtherSpellingReachesAnAccount(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		ids := w.addCustomers(2)
		id := ids[0]
		w.write("roles/one", data{"acl": "Audit", "allowed_account_ids": id})
		w.write("roles/both", data{"acl": "Audit", "allowed_account_ids": "*", "account_id": id})
		for _, path := range []string{
			"reader/" + id, "one/" + ids[1], "all/" + w.sim.AccountID(), "all/*", "all/", "ALL/" + id, "both",
			"all/" + strings.ToUpper(id), "one/" + strings.ToUpper(id), "all/" + id + "/", "all//" + id, "all/ " + id, "all/" + id + "\n", "all/./" + id, "all/" + id[:len(id)-1],
		} {
			require.False(w.t, w.tryRead("creds/"+path, nil).ok(), "%q", path)
		}
		for path, fields := range map[string]data{"all": {"account_id": id}, "all/" + ids[1]: {"account_id": id}, "one/" + id: {"name": "all"}} {
			w.refused(w.tryRead("creds/"+path, fields), http.StatusBadRequest)
			w.refused(w.tryWrite("creds/"+path, fields), http.StatusBadRequest)
		}
		require.Zero(w.t, w.sim.Calls(keepitsim.OpCreate))
		w.refused(w.tryWrite("roles/one", data{"allowed_account_ids": "a*"}), http.StatusBadRequest, "* stands alone")
		w.refused(w.tryWrite("roles/one", data{"allowed_account_ids": "ab,AB"}), http.StatusBadRequest, "letter case")
	})
}

func TestAStarNeverReachesTheRootsOwnAccount(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		ids := w.addCustomers(2)
		branch := w.sim.AddAccount(keepitsim.Account{Parent: ids[0]})
		w.write("config", data{"account_id": ids[0]})
		w.issue("creds/all/"+branch, nil)
		for _, id := range []string{w.sim.AccountID(), ids[0], ids[1]} {
			w.refused(w.tryRead("creds/all/"+id, nil), http.StatusBadRequest)
		}
		w.restart()
		w.sim.SetSwitches(switches{PartnerRoot: true, NoSubaccountList: true})
		w.refused(w.tryRead("creds/all/"+branch, nil), http.StatusBadGateway, "name the ids")
	})
}

func TestAStarLeavesTheShortPathToTheMountsAccount(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		w.addCustomers(1)
		require.Equal(w.t, w.sim.AccountID(), w.issue("creds/all", nil).text("account_id"))
		w.refused(w.tryRead("creds/all/"+w.sim.AccountID(), nil), http.StatusBadRequest, "* stands for subaccounts only")
	})
}

func TestUnknownAccountsDoNotMakeAWalkEach(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		w.addCustomers(50)
		for i := range 100 {
			w.refused(w.tryRead(fmt.Sprint("creds/all/none-", i), nil), http.StatusBadRequest, "no subaccount")
			time.Sleep(500 * time.Millisecond)
		}
		require.LessOrEqual(w.t, w.sim.Calls(keepitsim.OpAccounts), 50+25)
	})
}

func TestRenewalFollowsTheRolesPresentAccounts(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		ids := w.addCustomers(2)
		kept, dropped := w.issue("creds/all/"+ids[0], nil), w.issue("creds/all/"+ids[1], nil)
		w.must(w.renew(dropped, 0))
		w.write("roles/all", data{"allowed_account_ids": ids[0]})
		w.must(w.renew(kept, 0))
		w.refused(w.renew(dropped, 0), http.StatusBadRequest, "another account")
	})
}

func TestEveryFirstTokenOfManyAccountsIsChecked(t *testing.T) {
	for _, limit := range []int{0, 5} {
		inMount(t, providersRoot, func(w *world) {
			ids := w.addCustomers(100)
			w.write("config", data{"rate_limit": limit})
			w.sim.SetLatency(50 * time.Millisecond)
			across(64, ids, func(id string) {
				if _, r := w.tryIssue("creds/all/"+id, nil); r.warnings != "" || (!r.ok() && (limit == 0 || r.status != http.StatusTooManyRequests)) {
					w.t.Errorf("%+v", r)
				}
			})
			require.NotEmpty(w.t, w.leases.all())
			require.EqualValues(w.t, "0", w.read("status").data["unchecked_tokens"])
			w.pass(settling)
			w.requireExactlyTheLeased()
		})
	}
}

func TestTidyFindsTheOnlyTokenOfAnAccountThatNothingNames(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		before := w.snapshot()
		ids := w.addCustomers(2)
		branch := w.sim.AddAccount(keepitsim.Account{Parent: ids[0]})
		lost, other := w.issue("creds/all/"+branch, nil), w.issue("creds/all/"+ids[1], nil)
		w.restore(before)

		young := w.write("tidy", nil)
		require.Equal(w.t, "incomplete", young.text("verdict"))
		require.Contains(w.t, young.warnings, "safety_buffer skipped 2 tokens")
		time.Sleep(10 * time.Minute)
		require.Equal(w.t, "attention", w.write("tidy", nil).text("verdict"))
		require.ElementsMatch(w.t, []string{lost.text("token_id"), other.text("token_id")}, w.list("tidy/", nil))
		require.Equal(w.t, tidied{orphaned: []string{lost.name()}}, w.tidy(data{"dry_run": false, "account_id": branch}))
		require.Equal(w.t, "cleaned", w.write("tidy", data{"dry_run": "no"}).text("verdict"))
		require.Equal(w.t, "4 accounts compared: 0 orphaned, 0 gone, 0 changed, 0 skipped; 0 cleaned up", w.write("tidy", nil).text("summary"))
		require.Empty(w.t, w.marked())
	})
}

func TestATidyThatRunsOutOfTimeSaysWhereToGoOn(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		all := append(w.addCustomers(300), w.sim.AccountID())
		w.sim.Observe(func(call keepitsim.Call) {
			if call.Op == keepitsim.OpList {
				time.Sleep(11 * time.Second)
			}
		})
		type progress struct {
			Accounts []string
			Left     []string `json:"accounts_left"`
			After    string   `json:"resume_after"`
		}
		var done []string
		runs, last := 0, progress{Left: all}
		for ; len(last.Left) > 0; runs++ {
			started := time.Now()
			last = as[progress](w, w.write("tidy", data{"after": last.After}))
			require.Less(w.t, time.Since(started), time.Minute)
			done = append(done, last.Accounts...)
			require.ElementsMatch(w.t, all, slices.Concat(done, last.Left))
		}
		require.Equal(w.t, 3, runs)
		w.sim.Observe(nil)
		time.Sleep(time.Minute)
	})
}

func TestAWriteThatWaitsForKeepitHoldsUpNoOtherRole(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.takeOver(keepitsim.Token{})
		w.sim.SetLatency(time.Second)
		started, listings := time.Now(), w.sim.Calls(keepitsim.OpList)
		together(20, func(i int) {
			w.tryWrite(fmt.Sprint("roles/", []string{"r", "R"}[i%2], i/2), data{"acl": "Audit"})
			w.tryWrite(fmt.Sprint("static-roles/s", i), data{"username": w.sim.AddToken(keepitsim.Token{}).Name})
		})
		require.Len(w.t, w.list("roles/", nil), 11, "one of each pair that differs by case")
		require.Len(w.t, w.list("static-roles/", nil), 21)
		require.LessOrEqual(w.t, time.Since(started), 6*time.Second)
		require.LessOrEqual(w.t, w.sim.Calls(keepitsim.OpList)-listings, 3)
	})
}

func TestUnmanagedListsWhatIsNotTheMountsAndChangesNothing(t *testing.T) {
	inMount(t, switches{ListACLSuffix: true}, func(w *world) {
		w.write(rotateRootPath, nil)
		w.issue(readerPath, nil)
		w.takeOver(keepitsim.Token{})
		sub := w.sim.AddSubaccount()
		w.sim.AddToken(keepitsim.Token{Name: "in-sub", Account: sub})
		w.sim.AddToken(keepitsim.Token{Name: "script", Descr: strings.Repeat("long & ", 20), ACL: "BackupAdmin"})
		w.sim.AddToken(keepitsim.Token{Name: "theirs", Descr: "vault:aaaaaaaa:bbbbbbbbbbbbbb", Lifetime: "P1D"})
		before, tokens := w.snapshot(), w.sim.Tokens()

		info := as[struct {
			Info map[string]data `json:"key_info"`
		}](w, w.must(w.try(logical.ListOperation, "unmanaged/", nil))).Info
		require.Len(w.t, info, 3, "with the browser session")
		require.Equal(w.t, data{
			"description": strings.Repeat("long & ", 20), "acl": "BackupAdmin", "owner": w.sim.Login().Name, "created_at": "2000-01-01T00:00:00Z",
			"expires_at": "never", "last_used_at": "", "other_mount": false, "orphan": false,
		}, info["script"])
		require.Equal(w.t, []any{true, "2000-01-02T00:00:00Z"}, []any{info["theirs"]["other_mount"], info["theirs"]["expires_at"]})
		require.Equal(w.t, []string{"in-sub"}, w.list("unmanaged", data{"account_id": sub}))
		require.Equal(w.t, before, w.snapshot())
		require.Equal(w.t, tokens, w.sim.Tokens())
	})
}

func TestATemplateCanNameTheEntity(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		w.system.EntityVal = &logical.Entity{ID: "entity-1", Name: "Søren <ops>"}
		w.write("roles/reader", data{"descr": "for {{.EntityName}}"})
		require.True(w.t, strings.HasSuffix(w.token(w.issue(readerPath, nil).name()).Descr, " for Søren <ops>"))
	})
}

func TestARoleWithoutALimitIsToldHowLongItsTokensLive(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		require.Contains(w.t, w.write("roles/r", data{"acl": "Audit", "ttl": "1h"}).warnings, "32 days")
		require.Empty(w.t, w.write("roles/r", data{"max_ttl": "2h"}).warnings)
	})
}
