package reconcile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestWhatTidyMakesOfAFinding(t *testing.T) {
	failure := errors.New("504")
	for name, c := range map[string]struct {
		found    evidence.Finding
		failure  error
		kind     string
		unproven bool
		err      error
	}{
		"as asked":                   {found: evidence.Finding{Verdict: evidence.AsAsked}},
		"its expiry is hidden":       {found: evidence.Finding{Verdict: evidence.AsAsked, Unknown: "no expires"}},
		"its rights were not listed": {found: evidence.Finding{Verdict: evidence.AsAsked, Unknown: "504"}, failure: failure, err: failure},
		"changed":                    {found: evidence.Finding{Verdict: evidence.Changed, Wider: "its acl"}, failure: failure, kind: Changed},
		"gone":                       {found: evidence.Finding{Verdict: evidence.Gone}, kind: Gone},
		"too new":                    {found: evidence.Finding{Why: evidence.ErrTooNew}, kind: Gone, unproven: true},
		"only logins are listed":     {found: evidence.Finding{Why: evidence.ErrNotWhole}, err: evidence.ErrNotWhole},
	} {
		d, err := discrepancyOf(store.Target{}, c.found, &evidence.Rights{Failure: c.failure})
		require.Equal(t, c.err, err, name)
		d = cmp.Or(d, &Discrepancy{})
		require.Equal(t, []any{c.kind, c.unproven}, []any{d.Finding, d.unproven}, name)
	}
}

func TestAnAccountFailsAloneInASurvey(t *testing.T) {
	ids := make([]string, 200)
	for i := range ids {
		ids[i] = fmt.Sprintf("%03d", i)
	}
	for name, c := range map[string]struct {
		broken, took int // how many of the first accounts fail, and the seconds that each of the others takes
		want         [3]int
		after        string
		fails        bool
	}{
		"all answer":      {want: [3]int{200, 0, 0}},
		"the first hang":  {broken: 48, want: [3]int{152, 48, 0}},
		"all are slow":    {took: 6, want: [3]int{128, 0, 72}, after: "127"},
		"nothing answers": {broken: 200, fails: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), budget-time.Second)
			defer cancel()
			got, err := survey{accounts: ids, main: ids[0]}.run(ctx, new(problem.Warnings), func(ctx context.Context, id string) error {
				if slices.Index(ids, id) < c.broken {
					<-ctx.Done()
					return ctx.Err()
				}
				time.Sleep(time.Duration(c.took) * time.Second)
				return nil
			})
			if require.Equal(t, c.fails, err != nil, name); !c.fails {
				require.Equal(t, c.want, [3]int{len(got.Accounts), len(got.Failed), len(got.Left)}, name)
				require.Equal(t, c.after, got.ResumeAfter, name)
			}
		})
	}
}
