package mounttest

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These tests are about tidy and unmanaged, which survey all accounts over as many requests as it takes.

type surveyPage struct {
	Accounts, Keys []string
	Failed         []string `json:"accounts_failed"`
	OutOfReach     []string `json:"accounts_out_of_reach"`
	After          string   `json:"resume_after"`
	Verdict        string
}

func (w *world) tidyPage(after string) reply { return w.tryWrite("tidy", data{"after": after}) }

func (w *world) unmanagedPage(after string) reply {
	return w.try(logical.ListOperation, "unmanaged/", data{"all_accounts": true, "after": after})
}

// followResumeAfter repeats a request as a script would, at most so many times, and joins the pages.
func (w *world) followResumeAfter(most int, pause time.Duration, ask func(after string) reply) (all surveyPage) {
	w.t.Helper()
	for range most {
		started := time.Now()
		page := as[surveyPage](w, w.must(ask(all.After)))
		require.Less(w.t, time.Since(started), time.Minute)
		all.Accounts = append(all.Accounts, page.Accounts...)
		all.Keys = append(all.Keys, page.Keys...)
		all.Failed = append(all.Failed, page.Failed...)
		all.After = page.After
		if page.After == "" {
			return all
		}
		time.Sleep(pause)
	}
	require.Fail(w.t, "the survey did not end", "after %d requests it is at %q, with %d accounts", most, all.After, len(all.Accounts))
	return all
}

// addCustomersWithBranches gives every fifth customer a subaccount, and each account one token that is not the mount's.
func (w *world) addCustomersWithBranches(n int) (accounts []string) {
	accounts = w.addCustomers(n)
	for i := 0; i < n; i += 5 {
		accounts = append(accounts, w.sim.AddAccount(keepitsim.Account{Parent: accounts[i]}))
	}
	for _, id := range accounts {
		w.sim.AddToken(keepitsim.Token{Account: id})
	}
	return append(accounts, w.sim.AccountID())
}

func TestASurveyReachesEveryAccountOnceHoweverSlowTheCallsAre(t *testing.T) {
	for name, c := range map[string]struct {
		customers, requests int
		limit               float64
		latency, pause      time.Duration
	}{
		"rate_limit=2":                      {customers: 60, limit: 2, latency: 300 * time.Millisecond, requests: 3},
		"a walk that outlasts a request":    {customers: 100, limit: 1, requests: 7},
		"the same, with pauses":             {customers: 100, limit: 1, pause: 6 * time.Minute, requests: 6},
		"a walk that outlasts five minutes": {customers: 30, limit: 0.1, requests: 40},
		"22 s a call":                       {customers: 20, latency: 22 * time.Second, requests: 6},
	} {
		for route, page := range map[string]func(*world, string) reply{"tidy": (*world).tidyPage, "unmanaged": (*world).unmanagedPage} {
			t.Run(name+"/"+route, func(t *testing.T) {
				inMount(t, providersRoot, func(w *world) {
					accounts := w.addCustomersWithBranches(c.customers)
					for _, id := range accounts[:10] {
						w.issue("creds/all/"+id, nil)
					}
					w.write("config", data{"rate_limit": c.limit})
					w.sim.SetLatency(c.latency)
					lists := w.sim.Calls(keepitsim.OpAccounts)
					all := w.followResumeAfter(c.requests, c.pause, func(after string) reply { return page(w, after) })
					require.Empty(w.t, all.Failed)
					for _, key := range all.Keys {
						account, _, _ := strings.Cut(key, "/")
						all.Accounts = append(all.Accounts, account)
					}
					require.ElementsMatch(w.t, accounts, all.Accounts)
					require.LessOrEqual(w.t, w.sim.Calls(keepitsim.OpAccounts)-lists, len(accounts)+c.requests, "one walk")
				})
			})
		}
	}
}

func TestASurveyGivesWayAndStillGetsThrough(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		accounts := w.addCustomersWithBranches(40)
		w.issue(readerPath, nil)
		w.write("config", data{"rate_limit": 2})
		var done atomic.Bool
		var clients sync.WaitGroup
		defer clients.Wait()
		defer done.Store(true)
		clients.Go(func() {
			for !done.Load() {
				started := time.Now()
				l, r := w.tryIssue(readerPath, nil)
				if !r.ok() || !w.revoke(l).ok() || time.Since(started) > 3*time.Second {
					w.t.Errorf("an issue and its revocation took %s: %s", time.Since(started), r.err)
					return
				}
			}
		})
		all := w.followResumeAfter(25, 0, w.tidyPage)
		require.Empty(w.t, all.Failed)
		require.ElementsMatch(w.t, accounts, all.Accounts)
	})
}

func TestASurveyGetsPastAnAccountThatOutlastsARequest(t *testing.T) {
	for _, limit := range []int{0, 2} {
		inMount(t, providersRoot, func(w *world) {
			ids := w.addCustomers(3)
			w.write("config", data{"request_timeout": "80s", "rate_limit": limit})
			w.sim.BreakAccount(ids[0], answersNothing)
			all := w.followResumeAfter(3, 0, w.tidyPage)
			require.Equal(w.t, ids[:1], all.Failed)
			require.Len(w.t, all.Accounts, 3)
		})
	}
}

func TestALimitOnUnmanagedLosesNoTokenWhenTimeRunsOut(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		accounts := w.addCustomersWithBranches(25)
		w.write("config", data{"rate_limit": 0.5})
		const limit = 4
		var keys []string
		for after, more := "", true; more; {
			page, _ := w.unmanagedEverywhere(data{"after": after, "limit": limit})
			keys = append(keys, page.Keys...)
			after, more = page.After, page.After != "" || len(page.Keys) == limit
			if after == "" && more {
				after = page.Keys[limit-1]
			}
		}
		require.Len(w.t, keys, len(accounts))
		require.True(w.t, slices.IsSorted(keys))
	})
}

func TestAMistypedAccountIsTheCallersMistake(t *testing.T) {
	for _, is404 := range []bool{false, true} {
		inMount(t, switches{PartnerRoot: true, DeletedAccountIs404: is404}, func(w *world) {
			ids := w.addCustomers(2)
			w.sim.DeleteAccount(ids[0])
			w.sim.BreakAccount(ids[1], keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusNotFound})
			for id, status := range map[string]int{"mistyped": http.StatusBadRequest, ids[0]: http.StatusBadRequest, ids[1]: http.StatusBadGateway} {
				for _, r := range []reply{w.tryWrite("tidy", data{"account_id": id}), w.try(logical.ListOperation, "unmanaged/", data{"account_id": id})} {
					w.refused(r, status)
					require.Equal(w.t, status == http.StatusBadRequest, strings.HasPrefix(r.err, "account_id: "), r.err)
				}
			}
		})
	}
}

func TestASurveyNamesADeletedAccountAndDoesNotFailForIt(t *testing.T) {
	for name, s := range map[string]switches{"403": {}, "404": {DeletedAccountIs404: true}, "under a 200": {ErrorsUnder200: true}} {
		t.Run(name, func(t *testing.T) {
			s.PartnerRoot = true
			inMount(t, s, func(w *world) {
				ids := w.addCustomers(3)
				deleted, denied, empty := ids[0], ids[1], ids[2]
				w.leases.remove(w.issue("creds/all/"+deleted, nil))
				w.write("tidy", nil)
				w.sim.DeleteAccount(deleted)
				time.Sleep(3 * time.Second)
				for _, page := range []func(string) reply{w.tidyPage, w.unmanagedPage} {
					got := as[surveyPage](w, w.must(page("")))
					require.Equal(w.t, []string{deleted}, got.OutOfReach)
					require.Empty(w.t, got.Failed)
				}
				got := as[surveyPage](w, w.tidyPage(""))
				require.Equal(w.t, "clean", got.Verdict)
				require.Contains(w.t, got.Accounts, empty)

				w.sim.BreakAccount(denied, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusNotFound})
				require.Contains(w.t, as[surveyPage](w, w.tidyPage("")).Failed, denied, "it is still listed")
			})
		})
	}
}

func TestATidyThatMayHaveMissedAnAccountIsNotClean(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		w.addCustomers(1)
		w.faults.always(string(keepitsim.OpAccounts), fault{name: "no list", keepit: answers502})
		require.Equal(w.t, "incomplete", w.write("tidy", nil).text("verdict"))
		w.faults.follow(nil)
		require.Equal(w.t, "clean", w.write("tidy", nil).text("verdict"))
	})
}

func TestUnmanagedCanIncludeTheMountsOwnTokens(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		want := map[string]any{w.sim.Root().Name: true, w.issue(readerPath, nil).name(): true, w.list("unmanaged/", nil)[0]: false}
		got := map[string]any{}
		for name, entry := range as[struct {
			Info map[string]data `json:"key_info"`
		}](w, w.must(w.try(logical.ListOperation, "unmanaged/", data{"include_managed": true}))).Info {
			got[name] = entry["managed"]
		}
		require.Equal(w.t, want, got)
		all, _ := w.unmanagedEverywhere(data{"include_managed": true})
		require.Len(w.t, all.Keys, len(want))
	})
}

func TestASurveyGetsItsShareWhileIssuesAreTurnedAway(t *testing.T) {
	inMount(t, providersRoot, func(w *world) {
		accounts := w.addCustomersWithBranches(3)
		w.issue(readerPath, nil)
		w.write("config", data{"rate_limit": 2, "request_timeout": "5s"})
		var done atomic.Bool
		var clients sync.WaitGroup
		defer clients.Wait()
		defer done.Store(true)
		for range 30 {
			clients.Go(func() {
				for !done.Load() {
					w.tryIssue(readerPath, nil)
					time.Sleep(time.Second)
				}
			})
		}
		time.Sleep(10 * time.Second)
		require.ElementsMatch(w.t, accounts, w.followResumeAfter(3, 0, w.tidyPage).Accounts)
	})
}
