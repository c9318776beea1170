package check_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit" //nolint:depguard // The test passes the factory in, as the command does.
	"vault-plugin-secrets-keepit/internal/admin/check"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

type switches = keepitsim.Switches

// rig runs the command against a simulator, in fake time.
type rig struct {
	t      *testing.T
	sim    *keepitsim.Simulator
	config map[string]any

	mu      sync.Mutex
	methods map[string]bool
}

func (r *rig) RoundTrip(req *http.Request) (*http.Response, error) {
	r.mu.Lock()
	r.methods[req.Method] = true
	r.mu.Unlock()
	return r.sim.Transport().RoundTrip(req)
}

func with(t *testing.T, s switches, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, sim: keepitsim.New(keepitsim.Options{Seed: 2, Switches: s}), methods: map[string]bool{}}
		r.sim.AddConnector("", "Microsoft 365")
		root := r.sim.Root()
		r.config = map[string]any{"host": "https://keepit.test", "username": root.Name, "password": root.Password}
		test(r)
		require.Empty(t, r.sim.Violations())
	})
}

type result struct {
	status         int
	stdout, stderr string
}

func (r *rig) run(args ...string) result { return r.runUntil(r.t.Context(), args...) }

// runUntil also requires that the output fits 100 columns and names nobody, but for tokens that are left.
func (r *rig) runUntil(ctx context.Context, args ...string) result {
	file, err := json.Marshal(r.config)
	require.NoError(r.t, err)
	var stdout, stderr strings.Builder
	status := check.Command{
		Factory: keepit.FactoryWith(func(string, int) http.RoundTripper { return r }),
		Stdin:   strings.NewReader(string(file)),
		Stdout:  &stdout,
		Stderr:  &stderr,
	}.Run(ctx, args)

	shared, _, _ := strings.Cut(stdout.String()+stderr.String(), "could not be deleted, and may")
	for _, token := range r.sim.AllTokens() {
		require.NotContains(r.t, shared, token.Name)
	}
	for _, secret := range append(r.sim.Passwords(), r.sim.AccountID()) {
		if secret != "" {
			require.NotContains(r.t, stdout.String()+stderr.String(), secret)
		}
	}
	if !json.Valid([]byte(stdout.String())) {
		for line := range strings.SplitSeq(stdout.String()+stderr.String(), "\n") {
			if !strings.HasPrefix(line, "check could not run: ") {
				require.LessOrEqual(r.t, len(line), 100, line)
			}
		}
	}
	return result{status, stdout.String(), stderr.String()}
}

func (r *rig) throwaways(among []keepitsim.Token) (found []keepitsim.Token) {
	for _, token := range among {
		if strings.HasPrefix(token.Descr, "vault:") {
			found = append(found, token)
		}
	}
	return found
}

func TestEachOutcomeHasItsExitStatusAndLeavesNoToken(t *testing.T) {
	for s, want := range map[switches]struct {
		status int
		words  string
	}{
		{}:                            {0, "\nready: Everything works.\nNext step: Set read_back=strict"},
		{NoAssignedCredentials: true}: {0, "\nlimited: "},
		{Lag: 3 * time.Second}:        {0, "\nlimited: "},
		{CascadeDelete: true}:         {0, "\nlimited: "},
		{NoListing: true}:             {0, "\nlimited: "},
		{IgnoreLifetime: true}:        {1, "\nunusable: "},
		{OnlyLoginCreates: true}:      {1, "\nNext step: Use a Keepit login"},
	} {
		with(t, s, func(r *rig) {
			got := r.run("-")
			require.Equal(r.t, want.status, got.status, got)
			require.Contains(r.t, got.stdout, want.words)
			require.NotContains(r.t, got.stderr, "could not be deleted", got.stdout)
			require.Empty(r.t, r.throwaways(r.sim.Tokens()))
		})
	}
}

func TestThePlanComesBeforeAnyCallAndIsTrue(t *testing.T) {
	with(t, switches{}, func(r *rig) {
		started := time.Now()
		got := r.run("-")
		plan := strings.Join(strings.Fields(got.stderr), " ")
		require.Regexp(r.t, `^This check creates about 25 .* about 30 seconds.* within 5 minutes\. Four have the root`, plan)
		require.Contains(r.t, got.stderr, "Running 31 checks "+strings.Repeat(".", 31)+"\n")
		require.InDelta(r.t, 30, time.Since(started).Seconds(), 5)

		made := r.throwaways(r.sim.AllTokens())
		require.Len(r.t, made, 26)
		byACL := map[string]int{}
		for _, token := range made {
			byACL[token.ACL]++
		}
		require.Equal(r.t, map[string]int{"MasterAdmin": 4, "LimitedSupport": 1, "Audit": len(made) - 5}, byACL)
	})
}

func TestTheRootIsNeverChangedThoughTheFileAsksForRotation(t *testing.T) {
	// The root is in the last third of its life, and a lost reply makes the command run the periodic jobs.
	with(t, switches{}, func(r *rig) {
		r.sim.EditToken(r.sim.Root().Name, func(root *keepitsim.Token) { root.Expires = time.Now().Add(time.Hour) })
		time.Sleep(50 * time.Minute)
		r.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Cut})
		maps.Copy(r.config, map[string]any{"rotation_period": "1m", "site": "oslo", "password_policy": "strong"})
		got := r.run("-")
		require.Contains(r.t, got.stderr, "ignored, as only Vault uses them: rotation_period, site, password_policy.")
		require.Empty(r.t, r.throwaways(r.sim.Tokens()))
		require.True(r.t, r.sim.Accepts(r.sim.Root()))
	})
}

func TestReadOnlySendsOnlyGETsAndSaysWhatItLeavesOpen(t *testing.T) {
	with(t, switches{}, func(r *rig) {
		got := r.run("-", "-read-only")
		require.Zero(r.t, got.status)
		require.Equal(r.t, map[string]bool{http.MethodGet: true}, r.methods)
		require.Contains(r.t, got.stdout, "What it leaves open: whether Keepit creates tokens")

		r.sim.Inject(func(c keepitsim.Call) (f keepitsim.Fault) {
			if c.Op != keepitsim.OpWhoAmI {
				f.Kind = keepitsim.Refuse
			}
			return f
		})
		require.Equal(r.t, 2, r.run("-", "-read-only").status)
	})
}

func TestJSONIsTheSelftestsReportForTheACLAndAccountGiven(t *testing.T) {
	with(t, switches{PartnerRoot: true, TokensSignInToCreator: true}, func(r *rig) {
		customer := r.sim.AddSubaccount()
		got := r.run("--json", "-acl", "limited support", "-account-id="+customer, "-")
		var report struct {
			Outcome, ACL     string
			Failed, Warnings []string
		}
		require.NoError(r.t, json.Unmarshal([]byte(got.stdout), &report))
		require.Equal(r.t, []any{1, "unusable", "LimitedSupport"}, []any{got.status, report.Outcome, report.ACL})
		require.Contains(r.t, report.Failed, "account_applied")
		require.NotEmpty(r.t, report.Warnings)
		require.NotContains(r.t, got.stdout+got.stderr, customer)
	})
}

func TestAnInterruptAtAnyMomentLeavesNoToken(t *testing.T) {
	for _, s := range []switches{{}, {Lag: 3 * time.Second}, {CascadeDelete: true}} {
		for after := 100 * time.Millisecond; after < 25*time.Second; after += 1100 * time.Millisecond {
			with(t, s, func(r *rig) {
				r.sim.SetLatency(300 * time.Millisecond)
				ctx, interrupt := context.WithCancel(r.t.Context())
				time.AfterFunc(after, interrupt)
				started := time.Now()
				got := r.runUntil(ctx, "-")
				at := fmt.Sprint(s.Lag, " ", after, got)
				require.Equal(r.t, 2, got.status, at)
				require.Empty(r.t, got.stdout, at)
				require.Contains(r.t, got.stderr, "it was interrupted")
				require.Empty(r.t, r.throwaways(r.sim.Tokens()), at)
				require.NotContains(r.t, got.stderr, "could not be deleted", at)
				require.Less(r.t, time.Since(started)-after, 12*time.Second, at)
			})
		}
	}
}

func TestTokensThatAreLeftAreNamedOnStandardError(t *testing.T) {
	with(t, switches{DeleteMissesSecondary: true}, func(r *rig) {
		got := r.run("-")
		require.Equal(r.t, 1, got.status)
		left := r.throwaways(r.sim.Tokens())
		require.NotEmpty(r.t, left)
		for _, token := range left {
			require.Contains(r.t, got.stderr, "  "+token.Name+" (")
		}
	})
}

func TestACheckThatCannotRunSaysWhyAndExitsWith2(t *testing.T) {
	set := func(field string, value any) func(*rig) { return func(r *rig) { r.config[field] = value } }
	nothing := func(*rig) {}
	for words, c := range map[string]struct {
		prepare func(*rig)
		args    string
	}{
		"give one file":                       {nothing, ""},
		"not defined: -verbose":               {nothing, "-verbose -"},
		"the file none.json cannot be read":   {nothing, "@none.json"},
		"Keepit has no role":                  {nothing, "-acl Nobody -"},
		"account_id: an account id has":       {nothing, "-account-id a/b -"},
		"check username and password":         {set("password", "wrong"), "-"},
		"password: it is required":            {set("password", ""), "-"},
		`did you mean "username"`:             {set("Username", "x"), "-"},
		"cannot reach *":                      {set("account_id", "aaaaaa-bbbbbb-cccccc"), "-"},
		"connection refused":                  {func(r *rig) { r.sim.SetDown(true) }, "-"},
		"Run the test again once the failure": {func(r *rig) { r.sim.Inject(failCreates) }, "-"},
	} {
		with(t, switches{}, func(r *rig) {
			c.prepare(r)
			got := r.run(strings.Fields(c.args)...)
			require.Equal(r.t, 2, got.status, words)
			require.Contains(r.t, strings.Join(strings.Fields(got.stdout+got.stderr), " "), words)
			require.NotContains(r.t, got.stderr, "verify_connection")
		})
	}
}

func failCreates(c keepitsim.Call) (f keepitsim.Fault) {
	if c.Op == keepitsim.OpCreate {
		f.Kind = keepitsim.Refuse
	}
	return f
}
