package mounttest

import (
	"maps"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// issueFor reads credentials as another entity than the usual one. The world keeps no lease for them.
func (w *world) issueFor(entity, path string) reply {
	return toReply(w.backend.HandleRequest(w.process.ctx, &logical.Request{
		Operation: logical.ReadOperation, Path: path, MountPoint: "keepit/", EntityID: entity,
	}))
}

type recalled struct {
	Matched int      `json:"matched_count"`
	Revoked int      `json:"revoked_count"`
	IDs     []string `json:"token_ids"`
	Statics []string `json:"static_roles"`
}

func (w *world) recall(fields data) recalled {
	w.t.Helper()
	return as[recalled](w, w.write("revoke-tokens", fields))
}

func TestRevokeTokensDeletesExactlyWhatMatchesEveryFilter(t *testing.T) {
	for name, c := range map[string]struct {
		entity, role    string
		customer        bool
		tokens, statics []string
	}{
		"all":        {tokens: []string{"own", "hers", "fixed", "branch", "neighbour"}, statics: []string{"branch", "own"}},
		"an entity":  {entity: "her", tokens: []string{"hers", "branch"}, statics: []string{"branch", "own"}},
		"a role":     {role: "reader", tokens: []string{"own", "hers"}, statics: []string{"branch", "own"}},
		"an account": {customer: true, tokens: []string{"fixed", "branch"}, statics: []string{"branch"}},
		"all three":  {entity: "her", role: "all", customer: true, tokens: []string{"branch"}, statics: []string{"branch"}},
		"nothing":    {role: "reader", customer: true, statics: []string{"branch"}},
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				ids := w.addCustomers(2)
				branch := w.sim.AddAccount(keepitsim.Account{Parent: ids[0]})
				w.write("roles/fixed", data{"acl": "Audit", "lifetime": "1h", "account_id": ids[0]})
				for role, account := range map[string]string{"own": w.sim.AccountID(), "branch": branch} {
					token := w.sim.AddToken(keepitsim.Token{Account: account, ACL: "Audit"})
					w.write("static-roles/"+role, data{"username": token.Name, "account_id": account, "rotation_period": "24h"})
				}
				w.write("config/rotate-root", nil)
				tokens := map[string]reply{
					"own": w.issueFor("", readerPath), "hers": w.issueFor("her", readerPath), "fixed": w.issueFor("him", "creds/fixed"),
					"branch": w.issueFor("her", "creds/all/"+branch), "neighbour": w.issueFor("him", "creds/all/"+ids[1]),
				}
				want := recalled{Matched: len(c.tokens), IDs: []string{}, Statics: c.statics}
				for _, token := range c.tokens {
					want.IDs = append(want.IDs, w.must(tokens[token]).text("token_id"))
				}
				slices.Sort(want.IDs)
				fields := data{"entity_id": c.entity, "role": c.role}
				maps.DeleteFunc(fields, func(_ string, value any) bool { return value == "" })
				if c.customer {
					fields["account_id"] = ids[0]
				}
				if len(fields) == 0 {
					fields["all"] = true
				}
				w.restart()

				stored, deletes := w.snapshot(), w.sim.Calls(keepitsim.OpDelete)
				fields["dry_run"] = true
				require.Equal(w.t, want, w.recall(fields))
				require.Equal(w.t, stored, w.snapshot())
				require.Zero(w.t, w.status().Owed)

				delete(fields, "dry_run")
				want.Revoked = want.Matched
				require.Equal(w.t, want, w.recall(fields))
				require.Equal(w.t, want.Matched, w.sim.Calls(keepitsim.OpDelete)-deletes)
				for name, token := range tokens {
					require.Equal(w.t, !slices.Contains(c.tokens, name), w.sim.Accepts(token.credentials()), name)
				}
				require.Contains(w.t, w.write("revoke-tokens", fields).warnings, "no token matches")
				require.True(w.t, w.sim.Accepts(w.read("static-creds/branch").credentials()))
				w.requireServing()
			})
		})
	}
}

func TestNoMistakeWidensRevokeTokens(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		w.issue(readerPath, nil)
		for says, requests := range map[string][]data{
			"say which tokens": {nil, {"all": false}, {"dry_run": true}},
			"it is empty": {
				{"role": ""}, {"role": "reader", "entity_id": ""}, {"role": "reader", "entity_id": nil}, {"role": "reader", "account_id": " "},
				{"all": true, "role": ""}, {"all": ""}, {"all": true, "dry_run": ""},
			},
			"cannot be given with": {{"all": true, "role": "reader"}},
			"unknown field":        {{"role": "reader", "entity": "x"}},
			"check the id":         {{"account_id": "no-such-account"}},
		} {
			for _, fields := range requests {
				w.refused(w.tryWrite("revoke-tokens", fields), http.StatusBadRequest, says)
			}
		}
		w.sim.BreakAccount(customer, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadGateway})
		w.refused(w.tryWrite("revoke-tokens", data{"account_id": w.sim.AccountID()}), http.StatusBadGateway, "nothing is revoked", customer)
		w.sim.BreakAccount(customer, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusForbidden})
		w.refused(w.tryWrite("revoke-tokens", data{"account_id": w.sim.AccountID()}), http.StatusBadGateway, "nothing is revoked", customer)
		w.pass(2 * time.Minute)
		w.requireExactlyTheLeased()
	})
}

func TestWhatRevokeTokensLeavesCannotBeRenewedAndIsTheSweeps(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		broken := w.addCustomers(1)[0]
		healthy := w.issue(readerPath, nil)
		var left []*heldLease
		for range 40 {
			left = append(left, w.issue("creds/all/"+broken, nil))
		}
		w.sim.BreakAccount(broken, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadGateway})
		calls := w.sim.TotalCalls()
		w.refused(w.tryWrite("revoke-tokens", data{"all": true}), http.StatusBadGateway, "40 of 41 tokens are left", broken, "HTTP 502", "sent again")
		require.LessOrEqual(w.t, w.sim.TotalCalls()-calls, 1+keepitapi.MaxAttempts)
		require.False(w.t, w.exists(healthy.name()))
		w.restart()
		for _, l := range left {
			w.refused(w.renew(l, 0), http.StatusBadRequest, "has been ended")
		}
		w.sim.BreakAccount(broken, keepitsim.Fault{})
		w.pass(time.Minute)
		require.Empty(w.t, w.marked())
	})
}

func TestATokenThatIsBeingIssuedDoesNotEscapeRevokeTokens(t *testing.T) {
	for name, during := range map[string]keepitsim.Op{
		"before it has a record": keepitsim.OpAccounts, "while Keepit makes it": keepitsim.OpCreate, "while it is read back": keepitsim.OpList,
	} {
		t.Run(name, func(t *testing.T) {
			inMount(t, switches{}, func(w *world) {
				customer := w.addCustomers(1)[0]
				time.Sleep(10 * time.Minute) // No list of subaccounts is remembered.
				w.sim.SetLatencyOf(during, 2*time.Second)
				var hers, his reply
				var issuing sync.WaitGroup
				issuing.Go(func() { hers = w.issueFor("her", "creds/all/"+customer) })
				issuing.Go(func() { his = w.issueFor("him", "creds/all/"+customer) })
				time.Sleep(time.Second)
				w.recall(data{"entity_id": "her"})
				issuing.Wait()
				w.refused(hers, http.StatusBadRequest, "while it was being issued")
				require.Equal(w.t, []string{w.must(his).text("username")}, w.marked())
				w.must(w.issueFor("her", "creds/all/"+customer))
			})
		})
	}
}

func TestRevokeTokensDoesNotCountATokenThatIsOutOfReachAsGone(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		moved := w.issue("creds/all/"+customer, nil)
		w.issue(readerPath, nil)
		time.Sleep(time.Minute)
		w.sim.MoveAway(customer)
		w.refused(w.tryWrite("revoke-tokens", data{"all": true}), http.StatusBadGateway, "1 of 2 tokens are left", "out_of_reach")
		w.must(w.try(logical.DeleteOperation, "tokens/"+moved.text("token_id"), data{"force": true}))
		require.Zero(w.t, w.recall(data{"all": true}).Matched)
	})
}

func TestAccountsWhoseDeletesFailKeepRevokeTokensFromNoOther(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		stuck := map[string]bool{}
		for i, id := range w.addCustomers(100) {
			stuck[w.read("creds/all/"+id).text("username")] = i%2 == 0
		}
		w.sim.Inject(func(call keepitsim.Call) keepitsim.Fault {
			if stuck[call.Name] {
				return keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusInternalServerError}
			}
			return keepitsim.Fault{}
		})
		w.sim.SetLatency(150 * time.Millisecond)
		w.refused(w.tryWrite("revoke-tokens", data{"all": true}), http.StatusBadGateway, "50 of 100 tokens are left")
	})
}

func TestALeaseDoesNotBringBackATokenThatWasDeletedBeforeItsAccount(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		customer := w.addCustomers(1)[0]
		l := w.issue("creds/all/"+customer, nil)
		w.recall(data{"account_id": customer})
		w.sim.DeleteAccount(customer)
		time.Sleep(time.Minute)
		w.restart()
		w.must(w.revoke(l))
		w.requireExactlyTheLeased()
	})
}
