package probe

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

type expected struct {
	verdict Verdict
	refused bool
	words   string
}

func (want expected) require(t *testing.T, a Answer) {
	t.Helper()
	require.Equal(t, want.verdict, a.Verdict, a.Detail)
	require.Equal(t, want.refused, a.Refused, a.Detail)
	require.Contains(t, a.Detail, want.words)
}

// underEach runs a test under each set of switches, also with a lag and a lock-out.
func underEach(t *testing.T, table map[switches]expected, ask func(*rig) Answer) {
	for s, want := range table {
		for _, s.Lag = range []time.Duration{0, 3 * time.Second, 10 * time.Second} {
			s.LagHitsChanges, s.LockOutAfter = true, 4
			t.Run(fmt.Sprint(want.words, " ", s.Lag), func(t *testing.T) {
				with(t, s, func(r *rig) { want.require(r.t, ask(r)) })
			})
		}
	}
}

func TestTheRootCanBeReplacedOnlyIfAllThatItMadeSurvives(t *testing.T) {
	underEach(t, map[switches]expected{
		{}:                                 {Yes, false, "outlives the expiry"},
		{ClockAhead: time.Minute}:          {Yes, false, "outlives the expiry"},
		{OnlyLoginCreates: true}:           {No, true, "the root cannot create tokens: could not create a token at Keepit: HTTP 403"},
		{OnlyFirstGenerationCreates: true}: {No, true, "a token that the root made cannot create tokens"},
		{DeleteMissesSecondary: true}:      {No, true, "cannot delete the one that made it"},
		{CascadeDelete: true}:              {No, false, "also ends those that it made"},
		{ChildEndsWithParent: true}:        {No, false, "ends when the one that made it expires"},
		{IgnoreLifetime: true}:             {CannotTell, false, "could not be tried: the parent was not seen to expire"},
	}, (*rig).canReplace)
}

func TestAChangeOfPasswordIsHarmlessOnlyIfATokenIsSeenToEnd(t *testing.T) {
	underEach(t, map[switches]expected{
		{}:                           {Yes, false, ""},
		{ListHidesExpires: true}:     {Yes, false, ""},
		{UpdateClearsLifetime: true}: {Yes, false, ""},
		{ListHidesExpires: true, UpdateClearsLifetime: true, ClockBehind: time.Minute}: {No, false, "removes an expires"},
		{UpdateRestartsLifetime: true}:                      {No, false, "lifetime again"},
		{UpdateRestartsLifetime: true, IgnoreExpires: true}: {No, false, "lifetime again"},
		{IgnoreExpires: true}:                               {CannotTell, false, "left alone"},
		{OnlyLoginCreates: true}:                            {CannotTell, false, "Primary credentials required"},
		{NoUpdate: true}:                                    {CannotTell, false, "HTTP 405"},
	}, func(r *rig) Answer { return r.must(r.keepsLife()) })
}

func TestASlowKeepitNeverGivesAYesForAHarm(t *testing.T) {
	for _, latency := range []time.Duration{600 * time.Millisecond, 2 * time.Second} {
		for harm, want := range map[bool]Verdict{true: No, false: Yes} {
			with(t, switches{UpdateRestartsLifetime: harm}, func(r *rig) {
				r.sim.SetLatency(latency)
				a := r.must(r.keepsLife())
				require.Equal(r.t, want, a.Verdict, "%s: %s", latency, a.Detail)
			})
		}
	}
}

func TestOnlyWhatWasSeenIsRememberedForLong(t *testing.T) {
	for s, memory := range map[switches]time.Duration{
		{}: time.Hour, {CascadeDelete: true}: time.Hour, {OnlyLoginCreates: true}: time.Minute, {IgnoreLifetime: true}: time.Minute,
	} {
		with(t, s, func(r *rig) {
			ask := func() { r.canReplace() }
			ask()
			time.Sleep(memory - 10*time.Second) // The first of its answers was found some seconds ago.
			require.False(r.t, r.asks(ask), "%+v", s)
			time.Sleep(11 * time.Second)
			require.True(r.t, r.asks(ask), "%+v", s)
			r.useRoot(r.sim.AddToken(keepitsim.Token{ACL: "MasterAdmin"}).Credentials())
			require.True(r.t, r.asks(ask), "the answer was another root's")
		})
	}
}

func TestOneRefusalIsNoAnswerAndAFailureIsAnError(t *testing.T) {
	with(t, switches{}, func(r *rig) {
		r.sim.SetDown(true)
		_, err := r.keepsLife()
		require.ErrorContains(r.t, err, "connection refused")
		r.sim.SetDown(false)
		require.Equal(r.t, Yes, r.must(r.keepsLife()).Verdict)

		r.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusForbidden})
		require.Equal(r.t, Yes, r.canReplace().Verdict)
	})
}

func TestCallersShareAProbeThatOutlastsThem(t *testing.T) {
	with(t, switches{}, func(r *rig) {
		ctx, cancel := context.WithTimeout(r.t.Context(), time.Second)
		defer cancel()
		var callers sync.WaitGroup
		for range 10 {
			callers.Go(func() {
				if _, err := r.CanReplaceRoot(ctx, r.conn, true); !errors.Is(err, memo.ErrStillAsking) {
					t.Errorf("got %v", err)
				}
			})
		}
		callers.Wait()
		require.Equal(r.t, Yes, r.canReplace().Verdict)
		require.Equal(r.t, 5, r.sim.Calls(keepitsim.OpCreate))
	})
}

func TestAFreshAnswerReplacesTheRememberedOneAndADoubtDoesNot(t *testing.T) {
	with(t, switches{}, func(r *rig) {
		afresh := func(s switches) {
			r.sim.SetSwitches(s)
			bench := r.NewBench(Setting{Conn: r.conn, Account: r.sim.AccountID(), ACL: "Audit", ShortLife: 10 * time.Second})
			defer bench.DeleteTokens()
			for _, q := range []Question{ChildTokens, DeletesMaker, NoCascade, OutlivesMaker} {
				bench.Ask(r.t.Context(), q)
			}
		}
		for _, step := range []struct {
			switches
			want Verdict
		}{{switches{}, Yes}, {switches{CascadeDelete: true}, No}, {switches{OnlyLoginCreates: true}, No}, {switches{}, Yes}} {
			afresh(step.switches)
			require.False(r.t, r.asks(func() { expected{verdict: step.want}.require(r.t, r.canReplace()) }))
		}
	})
}

func TestASignInThatComesTooLateProvesNothing(t *testing.T) {
	with(t, switches{UpdateRestartsLifetime: true}, func(r *rig) {
		r.sim.Observe(func(call keepitsim.Call) {
			if call.Op == keepitsim.OpUpdate && call.N == 1 {
				r.sim.FailNext(keepitsim.OpWhoAmI, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusTooManyRequests, RetryAfter: "5"})
			}
		})
		require.Equal(r.t, No, r.must(r.keepsLife()).Verdict)
	})
}

func TestARememberedSignInIsNoProofThatATokenSurvived(t *testing.T) {
	for _, pastLimits := range []bool{false, true} {
		remembering := func(s switches) switches {
			s.RememberSignIns = 5 * time.Minute
			s.RememberPastLimits = pastLimits
			return s
		}
		underEach(t, map[switches]expected{
			remembering(switches{}):                          {Yes, false, "outlives the expiry"},
			remembering(switches{CascadeDelete: true}):       {No, false, "also ends those that it made"},
			remembering(switches{ChildEndsWithParent: true}): {No, false, "ends when the one that made it expires"},
			remembering(switches{NoListing: true}):           {CannotTell, false, "only remembers an earlier sign-in"},
		}, (*rig).canReplace)
		underEach(t, map[switches]expected{
			remembering(switches{ListHidesExpires: true}):       {Yes, false, ""},
			remembering(switches{UpdateRestartsLifetime: true}): {No, false, "lifetime again"},
		}, func(r *rig) Answer { return r.must(r.keepsLife()) })
	}
}

func TestASlidingLifetimeIsNotTakenForOneThatAnUpdateStartsAgain(t *testing.T) {
	underEach(t, map[switches]expected{{SlidingLifetime: true}: {Yes, false, ""}},
		func(r *rig) Answer { return r.must(r.keepsLife()) })
}

func TestShortLivesFollowKeepitsSpeed(t *testing.T) {
	for _, latency := range []time.Duration{time.Second, 3 * time.Second, 10 * time.Second} {
		for s, want := range map[switches]Verdict{{}: Yes, {ChildEndsWithParent: true, UpdateRestartsLifetime: true}: No} {
			with(t, s, func(r *rig) {
				r.sim.SetLatency(latency)
				require.Equal(r.t, want, r.canReplace().Verdict, latency)
				require.Equal(r.t, want, r.must(r.keepsLife()).Verdict, latency)
			})
		}
	}
}

func TestACallThatWasNotAskedIsNoAnswerAndIsNotRemembered(t *testing.T) {
	with(t, switches{}, func(r *rig) {
		bench := r.NewBench(Setting{Conn: r.conn, Account: r.sim.AccountID(), ACL: "Audit"})
		defer bench.DeleteTokens()
		answer := bench.Try(r.t.Context(), func(context.Context) string {
			bench.Called(keepitapi.SignInHeldBack("held back"), "Keepit refuses")
			return ""
		})
		require.Equal(r.t, CannotTell, answer.Verdict)
		require.Equal(r.t, NotRun, answer.Doubt)

		// The bench runs out of time while it waits for a token to expire.
		ctx, cancel := context.WithTimeout(r.t.Context(), 2*time.Second)
		defer cancel()
		answer = bench.Ask(ctx, OutlivesMaker)
		require.True(r.t, keepitapi.IsNotAsked(answer.Cause), answer.Cause)
		require.Equal(r.t, Yes, r.canReplace().Verdict)
	})
}
