package mounttest

import (
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

type selftestReply struct {
	Outcome, Conclusion     string
	NextStep                string `json:"next_step"`
	Passed, Failed, Unknown []string
	Checks                  map[string]struct{ Result, Detail, Consequence string }
}

// everySwitch is eachSwitch with those that it leaves to tests of their own.
func everySwitch() map[string]switches {
	all := eachSwitch()
	for field := range reflect.TypeFor[switches]().Fields() {
		if _, has := all[field.Name]; !has && field.Type.Kind() == reflect.Bool {
			var s switches
			reflect.ValueOf(&s).Elem().FieldByIndex(field.Index).SetBool(true)
			all[field.Name] = s
		}
	}
	all["RememberSignIns"] = switches{RememberSignIns: 5 * time.Minute}
	return all
}

func TestSelftestReportsEachSwitch(t *testing.T) {
	type names = []string
	allBut := func(decided ...string) (rest names) {
		for _, name := range selftest.Checks() {
			if !slices.Contains(decided, name) {
				rest = append(rest, name)
			}
		}
		return rest
	}
	needListing := names{"marker_kept", "acl_applied", "update_keeps_lifetime", "listing_shows_expires"}
	// A switch that is not here breaks none of the engine's assumptions.
	want := map[string]struct{ failed, unknown names }{
		"OnlyLoginCreates":           {names{"create_generated", "create_assigned"}, allBut("create_generated", "create_assigned", "role_list", "subaccount_list", "clock", "connector_list")},
		"RightsOfCreator":            {failed: names{"acl_applied"}},
		"SlidingLifetime":            {failed: names{"lifetime_fixed"}},
		"Lag":                        {failed: names{"known_at_once"}},
		"ClockAhead":                 {failed: names{"clock"}},
		"ClockBehind":                {failed: names{"clock"}},
		"NoGrantToTokens":            {failed: names{"connector_access"}},
		"NoConnectorList":            {names{"connector_list"}, names{"connector_access"}},
		"OnlyFirstGenerationCreates": {names{"child_tokens"}, names{"delete_parent", "no_cascade", "outlives_parent"}},
		"IgnoreACL":                  {failed: names{"acl_applied"}},
		"ForcePrimary":               {failed: names{"acl_applied"}},
		"IgnoreLifetime":             {names{"lifetime_applied"}, names{"outlives_parent", "lifetime_fixed", "update_keeps_lifetime"}},
		"IgnoreExpires":              {names{"expires_applied", "listing_shows_expires"}, names{"update_keeps_expires"}},
		"IgnoreSingleUse":            {failed: names{"single_use"}},
		"CascadeDelete":              {failed: names{"no_cascade"}},
		"ChildEndsWithParent":        {failed: names{"outlives_parent"}},
		"DeleteMissesSecondary":      {names{"delete", "delete_parent"}, names{"no_cascade", "ends_at_once"}},
		"DeleteMissesOddNames":       {names{"delete", "delete_parent"}, names{"no_cascade", "ends_at_once"}},
		"ListNewAsEnded":             {failed: names{"listing"}},
		"RememberSignIns":            {failed: names{"ends_at_once"}},
		"UpdateIgnoresPassword":      {failed: names{"password_change", "self_update"}},
		"NoUpdate":                   {names{"password_change", "self_update"}, names{"update_keeps_lifetime", "update_keeps_expires", "update_keeps_start", "earlier_limit_wins"}},
		"UpdateClearsLifetime":       {failed: names{"update_keeps_lifetime", "update_keeps_expires"}},
		"UpdateRestartsLifetime":     {failed: names{"update_keeps_start"}},
		"LifetimeWins":               {failed: names{"earlier_limit_wins"}},
		"ExpiresWins":                {failed: names{"earlier_limit_wins"}},
		"NoSelfUpdate":               {failed: names{"self_update"}},
		"NoAssignedCredentials":      {failed: names{"create_assigned"}},
		"ListHidesSecondary":         {names{"listing", "lowest_acl_lists_tokens"}, needListing},
		"NoListing":                  {names{"listing", "lowest_acl_lists_tokens"}, needListing},
		"ListHidesExpires":           {failed: names{"listing_shows_expires"}},
		"ListHidesACL":               {unknown: names{"acl_applied"}},
		"AuditCannotListTokens":      {failed: names{"lowest_acl_lists_tokens"}},
		"NoRoleList":                 {names{"role_list"}, names{"acl_applied"}},
		"RoleListRefusesV4":          {unknown: names{"acl_applied"}},
		"RoleListHidesRights":        {unknown: names{"acl_applied"}},
		"OddRoleRights":              {unknown: names{"acl_applied"}},
		"OddEACL":                    {unknown: names{"acl_applied"}},
		"NoSubaccountList":           {failed: names{"subaccount_list"}},
	}
	want["RefuseDescrOver"] = want["OnlyLoginCreates"] // The limit is below the shortest description.
	require.Subset(t, slices.Collect(maps.Keys(everySwitch())), slices.Collect(maps.Keys(want)))
	for name, s := range everySwitch() {
		t.Run(name, func(t *testing.T) {
			inWorld(t, s, func(w *world) {
				w.configure(w.sim.Root(), nil)
				w.sim.AddConnector("", "Microsoft 365")
				started := time.Now()
				r := w.write("selftest", nil)
				report := as[selftestReply](w, r)
				require.ElementsMatch(w.t, want[name].failed, report.Failed, r.warnings)
				require.ElementsMatch(w.t, want[name].unknown, report.Unknown, r.warnings)
				require.Len(w.t, report.Passed, len(selftest.Checks())-len(report.Failed)-len(report.Unknown))
				require.Less(w.t, time.Since(started), 40*time.Second+2*s.Lag)
				for name, check := range report.Checks {
					require.NotEmpty(w.t, check.Detail)
					if check.Result != "unknown" {
						require.Regexp(w.t, `HTTP \d{3}`, check.Detail, name)
					}
					require.Equal(w.t, check.Result == "pass", check.Consequence == "None.")
				}
				require.NotContains(w.t, fmt.Sprint(r), w.sim.AccountID())
				require.NotContains(w.t, fmt.Sprint(r), w.sim.Root().Name)

				if preventsCleanUp(s) || s.CascadeDelete || s.RateLimit > 0 {
					w.pass(settling)
				}
				w.requireExactlyTheLeased()
			})
		})
	}
}

func TestSelftestFindsACutMarker(t *testing.T) {
	inMount(t, switches{MaxDescr: 20}, func(w *world) {
		require.Equal(w.t, []string{"marker_kept"}, as[selftestReply](w, w.write("selftest", nil)).Failed)
	})
}

func TestSelftestFindsALimitOnDescriptions(t *testing.T) {
	inMount(t, switches{RefuseDescrOver: 255}, func(w *world) {
		require.Equal(w.t, []string{"long_description"}, as[selftestReply](w, w.write("selftest", nil)).Failed)
	})
}

func TestSelftestTakesALagFromSignInsWhereThereIsNoListing(t *testing.T) {
	inMount(t, switches{Lag: lag, NoListing: true}, func(w *world) {
		require.Contains(w.t, as[selftestReply](w, w.write("selftest", nil)).Checks["known_at_once"].Detail, "Keepit took up to 4s to know a new token")
	})
}

func TestSelftestGivesKeepitsWordsAlsoWhenACheckPasses(t *testing.T) {
	inMount(t, switches{ChildlessIs404: true, DeleteFailsAfterExpiry: true, ListEmptyEACL: true}, func(w *world) {
		w.sim.AddConnector("", "Microsoft 365")
		report := as[selftestReply](w, w.write("selftest", nil))
		require.Len(w.t, report.Passed, len(selftest.Checks()))
		for name, words := range map[string]string{
			"delete":           "delete: HTTP 200 Successfully deleted access token.",
			"password_change":  "update: HTTP 200 Successfully updated access token.",
			"subaccount_list":  "accounts: HTTP 404 NOT_FOUND Not found",
			"lifetime_applied": "delete: HTTP 400 BAD_REQUEST The token has expired",
			"listing":          "primary_aname",
			"acl_applied":      "has no eacl",
		} {
			require.Contains(w.t, report.Checks[name].Detail, words)
		}
	})
}

func TestSelftestNamesNobodyThoughKeepitRepeatsAllItKnows(t *testing.T) {
	for _, s := range []switches{{}, {NoUpdate: true, NoGrantToTokens: true, DeleteMissesSecondary: true, AuditCannotListTokens: true}, {OnlyLoginCreates: true}} {
		s.PlainTextErrors = true
		inMount(t, s, func(w *world) {
			customer := w.sim.AddAccount(keepitsim.Account{Email: "ann@customer.example", Company: "Nordlys"})
			guid := w.sim.AddConnector("", "Payroll & Pensions")
			w.sim.AddToken(keepitsim.Token{Name: "splunk@example.com"})
			fixed := []string{w.sim.AccountID(), customer, "ann@customer.example", "Nordlys", "192.0.2.7", "Payroll", "Pensions", guid}
			if !s.OnlyLoginCreates { // A plain word is known for a token's name only from the listing.
				w.sim.AddToken(keepitsim.Token{Name: "splunk"})
			}
			private := func() []string {
				all := slices.Concat(fixed, w.sim.Passwords())
				for _, token := range w.sim.AllTokens() {
					all = append(all, token.Name)
				}
				return slices.DeleteFunc(all, func(word string) bool { return word == "" })
			}
			// Only the start of a reply is kept, so each run has it begin with other words.
			for _, say := range []func(keepitsim.Call) []string{
				func(keepitsim.Call) []string { return fixed },
				func(c keepitsim.Call) []string {
					return []string{c.User, c.Name, c.Account, c.Body, w.sim.Root().Password}
				},
				func(keepitsim.Call) []string { return w.sim.Passwords() },
				func(keepitsim.Call) []string {
					return slices.DeleteFunc(private(), func(word string) bool { return !strings.HasPrefix(word, "splunk") })
				},
			} {
				w.sim.Gossip(func(c keepitsim.Call) string { return "gossip " + strings.Join(say(c), ", ") })
				r := w.write("selftest", nil)
				w.sim.Gossip(nil)
				output := fmt.Sprint(r.data, r.warnings, w.must(w.try(logical.ListOperation, "selftest/", nil)).data)
				require.Contains(w.t, output, "gossip")
				for _, word := range private() {
					require.NotContains(w.t, output, word)
				}
			}
			w.public = &transcript{} // The log of a refused delete cannot hide the passwords of other tokens.
		})
	}
}

func TestSelftestCanTryASubaccount(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		account := w.sim.AddSubaccount()
		w.sim.AddConnector(account, "Microsoft 365")
		sub := data{"account_id": account}
		require.Empty(w.t, w.write("selftest", sub).warnings)
		w.sim.SetSwitches(switches{NoSubaccountTokens: true})
		require.Contains(w.t, as[selftestReply](w, w.write("selftest", sub)).Failed, "create_generated")
	})
}

func TestSelftestBlamesNoAssumptionForAnOutage(t *testing.T) {
	for _, kind := range []keepitsim.FaultKind{keepitsim.Refuse, keepitsim.Hang, keepitsim.HTML} {
		inMount(t, switches{}, func(w *world) {
			w.sim.Inject(func(keepitsim.Call) keepitsim.Fault { return keepitsim.Fault{Kind: kind} })
			started := time.Now()
			require.Len(w.t, as[selftestReply](w, w.write("selftest", nil)).Unknown, len(selftest.Checks()))
			require.Less(w.t, time.Since(started), time.Minute)
		})
	}
}

func TestSelftestCannotVouchForTheRootsOwnACL(t *testing.T) {
	inMount(t, switches{IgnoreACL: true}, func(w *world) {
		w.sim.AddConnector("", "Microsoft 365")
		require.Equal(w.t, []string{"acl_applied"}, as[selftestReply](w, w.write("selftest", data{"acl": "master admin"})).Unknown)
		w.refused(w.tryWrite("selftest", data{"acl": "Nobody"}), http.StatusBadRequest, "no role")
	})
}

func TestSelftestLeavesNoTokenBehindWhereverThePluginDies(t *testing.T) {
	atEveryStep(t, trial{
		only: func(f fault) bool { return f.name == "dies after" },
		prepare: func(w *world) (func(), func()) {
			w.configure(w.sim.Root(), nil)
			return func() { w.tryWrite("selftest", nil) }, func() {
				w.pass(time.Minute)
				require.Empty(w.t, w.marked())
			}
		},
	})
}
