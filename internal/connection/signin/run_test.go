package signin

import (
	"flag"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

var (
	start       = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	errRejected = keepitapi.HeldBack("a stand-in for HTTP 401")
)

func after(rejected ...string) (r run) {
	for _, password := range rejected {
		r.tried(password, errRejected, start)
	}
	return r
}

func TestWhenAPasswordMayBeTried(t *testing.T) {
	admitted, expected := after("a", "a", "b"), after("a", "a")
	admitted.admitted = "c"
	expected.expect("a")
	readmitted := admitted
	readmitted.admitted = "a"
	for name, c := range map[string]struct {
		run
		password string
		wait     time.Duration
	}{
		"the first":                      {after(), "a", 0},
		"the same once more":             {after("a"), "a", 0},
		"the same a third time":          {after("a", "a"), "a", 2 * time.Minute},
		"another as the third":           {after("a", "a"), "b", 0},
		"one that Keepit has just taken": {expected, "a", 0},
		"a fourth":                       {after("a", "a", "b"), "c", 2 * time.Minute},
		"the same a fifth time":          {after("a", "a", "a", "a"), "a", 4 * time.Minute},
		"the same for ever":              {run{wrong: 1000, at: start, rejected: []string{"a"}}, "a", 15 * time.Minute},
		"another after that":             {run{wrong: 1000, at: start, rejected: []string{"a"}}, "b", 2 * time.Minute},
		"an operator's new one":          {admitted, "c", 0},
		"an operator's rejected one":     {readmitted, "a", 2 * time.Minute},
	} {
		require.Equal(t, c.wait, max(c.notBefore(c.password).Sub(start), 0), name)
	}
}

func TestNoPasswordIsStarvedOfTries(t *testing.T) {
	r := after("a", "b", "a")
	require.Equal(t, []string{"c", "b", "a"}, r.likeliestFirst([]string{"a", "b", "c"}))
	r.tried("a", nil, start)
	require.Equal(t, []string{"a", "b"}, r.likeliestFirst([]string{"b", "a"}))
}

func TestAfterThreeWrongPasswordsTriesAreMinutesApart(t *testing.T) {
	require.NoError(t, flag.Set("rapid.seed", "20261223"))
	rapid.Check(t, func(t *rapid.T) {
		var r run
		var wrong []time.Time
		now := start
		for range 50 {
			now = now.Add(time.Duration(rapid.IntRange(0, 90).Draw(t, "seconds")) * time.Second)
			password := rapid.SampledFrom([]string{"a", "b", "c", "d", "e"}).Draw(t, "password")
			switch what := rapid.IntRange(0, 2).Draw(t, "what"); {
			case what == 0:
				r.expect(password)
			case what == 1 && r.trusted([]string{password}) != "":
				r.callRejected(password, errRejected, now)
				wrong = append(wrong, now, now)
			case !now.Before(r.notBefore(password)):
				r.tried(password, errRejected, now)
				wrong = append(wrong, now)
			}
		}
		for i := 3; i < len(wrong); i++ {
			require.GreaterOrEqual(t, wrong[i].Sub(wrong[i-1]), 2*time.Minute)
		}
	})
}
