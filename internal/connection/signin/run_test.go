package signin

import (
	"errors"
	"flag"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

var (
	start       = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	errRejected = errors.New("a stand-in for HTTP 401")
)

func after(rejected ...string) (r run) {
	for _, password := range rejected {
		r.reject(password, 1, errRejected, start)
	}
	return r
}

// admitting admits a password at each of the times, and has every try but the last one rejected.
func (r run) admitting(password string, ago ...time.Duration) run {
	for i, d := range ago {
		if i > 0 {
			r.reject(password, 1, errRejected, start)
		}
		r.admit(password, start.Add(-d))
	}
	return r
}

func TestWhenAPasswordMayBeTried(t *testing.T) {
	four := after("a", "a", "a", "a")
	for name, c := range map[string]struct {
		run
		password   string
		candidates int
		wait       time.Duration
	}{
		"the first":                         {after(), "a", 1, 0},
		"the same once more":                {after("a"), "a", 1, 0},
		"the same a third time":             {after("a", "a"), "a", 1, 15 * time.Second},
		"another as the third":              {after("a", "a"), "b", 2, 15 * time.Second},
		"a fourth":                          {after("a", "a", "b"), "c", 1, 2 * time.Minute},
		"the same a fifth time":             {four, "a", 1, 4 * time.Minute},
		"the same for ever":                 {after(make([]string, 1000)...), "", 1, 4 * time.Minute},
		"another after that":                {four, "b", 1, 2 * time.Minute},
		"one of two that take turns":        {after("a", "b", "a", "b"), "a", 2, 2 * time.Minute},
		"an operator's new one":             {four.admitting("c", 0), "c", 1, 0},
		"an operator's rejected one":        {four.admitting("a", 0), "a", 1, 0},
		"the same from a loop":              {four.admitting("a", 2*time.Minute, time.Minute, 0), "a", 1, 2 * time.Minute},
		"the same after two minutes' pause": {four.admitting("a", 2*time.Minute, 0), "a", 1, 0},
		"another than the operator's":       {four.admitting("c", 0), "a", 1, 4 * time.Minute},
	} {
		require.Equal(t, c.wait, max(c.notBefore(c.password, c.candidates).Sub(start), 0), name)
	}
}

func TestNoPasswordIsStarvedOfTries(t *testing.T) {
	r := after("a", "b", "a")
	require.Equal(t, []string{"c", "b", "a"}, r.likeliestFirst([]string{"a", "b", "c"}))
	r.accept("a")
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
			require.Less(t, r.notBefore(password, 1).Sub(r.Last), 5*time.Minute)
			switch what := rapid.IntRange(0, 2).Draw(t, "what"); {
			case what == 0:
				r.expect(password)
			case what == 1 && r.trusted([]string{password}) != "":
				r.rejectCall(password, 2, errRejected, now)
				wrong = append(wrong, now, now)
			case !now.Before(r.notBefore(password, 1)):
				r.reject(password, 1, errRejected, now)
				wrong = append(wrong, now)
			}
		}
		if len(wrong) > 2 {
			require.GreaterOrEqual(t, wrong[2].Sub(wrong[1]), 15*time.Second)
		}
		for i := 3; i < len(wrong); i++ {
			require.GreaterOrEqual(t, wrong[i].Sub(wrong[i-1]), 2*time.Minute)
		}
	})
}
