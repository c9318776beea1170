package mounttest

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/selftest"
)

type selftestReply struct {
	Passed, Failed, Unknown []string
	Checks                  map[string]struct{ Result, Detail, Consequence string }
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
	// A switch that is not here breaks none of the engine's assumptions.
	want := map[string]struct{ failed, unknown names }{
		"OnlyLoginCreates":           {names{"create_generated", "create_assigned"}, allBut("create_generated", "create_assigned", "role_list", "clock", "connector_list")},
		"RightsOfCreator":            {failed: names{"acl_applied"}},
		"SlidingLifetime":            {failed: names{"lifetime_fixed"}},
		"Lag":                        {failed: names{"known_at_once"}},
		"ClockAhead":                 {failed: names{"clock"}},
		"ClockBehind":                {failed: names{"clock"}},
		"NoGrantToTokens":            {failed: names{"connector_access"}},
		"NoGrantToFixedACLs":         {failed: names{"connector_access"}},
		"NoConnectorList":            {names{"connector_list"}, names{"connector_access"}},
		"OnlyFirstGenerationCreates": {names{"child_tokens"}, names{"no_cascade", "outlives_parent"}},
		"IgnoreACL":                  {failed: names{"acl_applied"}},
		"ForcePrimary":               {failed: names{"acl_applied"}},
		"IgnoreLifetime":             {names{"lifetime_applied"}, names{"outlives_parent", "lifetime_fixed"}},
		"IgnoreExpires":              {failed: names{"expires_applied"}},
		"IgnoreSingleUse":            {failed: names{"single_use"}},
		"CascadeDelete":              {failed: names{"no_cascade"}},
		"ChildEndsWithParent":        {failed: names{"outlives_parent"}},
		"DeleteMissesSecondary":      {names{"delete"}, names{"no_cascade"}},
		"DeleteMissesOddNames":       {names{"delete"}, names{"no_cascade"}},
		"UpdateIgnoresPassword":      {failed: names{"password_change", "self_update"}},
		"NoUpdate":                   {failed: names{"password_change", "self_update"}},
		"NoSelfUpdate":               {failed: names{"self_update"}},
		"NoAssignedCredentials":      {failed: names{"create_assigned"}},
		"ListHidesSecondary":         {names{"listing"}, names{"marker_kept", "acl_applied"}},
		"NoListing":                  {names{"listing"}, names{"marker_kept", "acl_applied"}},
		"ListHidesACL":               {unknown: names{"acl_applied"}},
		"NoRoleList":                 {failed: names{"role_list"}},
	}
	require.Subset(t, slices.Collect(maps.Keys(eachSwitch())), slices.Collect(maps.Keys(want)))
	for name, s := range eachSwitch() {
		t.Run(name, func(t *testing.T) {
			inMount(t, s, func(w *world) {
				w.sim.AddConnector("", "Microsoft 365")
				started := time.Now()
				r := w.write("selftest", nil)
				report := as[selftestReply](w, r)
				require.ElementsMatch(w.t, want[name].failed, report.Failed, r.warnings)
				require.ElementsMatch(w.t, want[name].unknown, report.Unknown, r.warnings)
				require.Len(w.t, report.Passed, len(selftest.Checks())-len(report.Failed)-len(report.Unknown))
				require.Less(w.t, time.Since(started), 30*time.Second+3*s.Lag)
				for _, check := range report.Checks {
					require.NotEmpty(w.t, check.Detail)
					require.Equal(w.t, check.Result == "pass", check.Consequence == "None.")
				}
				require.NotContains(w.t, fmt.Sprint(r), w.sim.AccountID())
				require.NotContains(w.t, fmt.Sprint(r), w.sim.Root().Name)

				if preventsCleanUp(s) || s.CascadeDelete {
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

func TestSelftestCanTryASubaccount(t *testing.T) {
	inMount(t, switches{}, func(w *world) {
		sub := data{"account_id": w.sim.AddSubaccount()}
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
