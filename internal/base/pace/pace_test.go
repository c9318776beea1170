package pace

import (
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestASlowItemGivesUpItsPlaceUnlessItWaitsForTheLimiter(t *testing.T) {
	for name, c := range map[string]struct {
		limiter func() *Limiter
		begun   int
	}{
		"Keepit hangs":        {func() *Limiter { return nil }, 3 * Width},
		"the limiter is busy": {func() *Limiter { return NewLimiter(0.1) }, Width},
	} {
		synctest.Test(t, func(t *testing.T) {
			limiter := c.limiter()
			ctx, cancel := context.WithCancel(t.Context())
			time.AfterFunc(12*time.Second, cancel)
			begun := Each(ctx, limiter, make([]int, 100), func(int) {
				limiter.Wait(ctx, noReserve)
				<-ctx.Done()
			})
			require.Equal(t, c.begun, begun, name)
		})
	}
}

func TestABackOffDoublesUpToItsLongest(t *testing.T) {
	policy := BackOff{Free: 1, First: time.Second, Longest: 5 * time.Second}
	for failures, want := range map[int]time.Duration{1: 0, 2: time.Second, 3: 2 * time.Second, 4: 4 * time.Second, 5: 5 * time.Second, 500: 5 * time.Second} {
		require.Equal(t, want, policy.after(failures), failures)
	}
}

func TestFailuresThatOverlapCountAsOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failures Failures
		policy := BackOff{First: time.Minute, Longest: time.Hour}
		started := time.Now()
		time.Sleep(time.Second)
		require.Equal(t, 1, failures.Add(io.EOF, started, policy))
		require.Equal(t, 1, failures.Add(io.EOF, started, policy))
		require.Equal(t, 2, failures.Add(io.EOF, time.Now(), policy))
		require.True(t, failures.Run().BackingOff())
		failures.Clear()
		require.Equal(t, Run{}, failures.Run())
	})
}

func TestAPauseThatWouldOutlastItsContextIsNotBegun(t *testing.T) {
	for pause, waited := range map[time.Duration]time.Duration{time.Second: time.Second, time.Minute: 0} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
			defer cancel()
			started := time.Now()
			require.Equal(t, waited > 0, Pause(ctx, pause))
			require.Equal(t, waited, time.Since(started))
		})
	}
}

func TestALockHoldsBackOnlyItsOwnKeyAndAWaitThatEndsIsNotAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var locks Locks
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		releaseA, err := locks.Acquire(ctx, "a")
		require.NoError(t, err)
		releaseB, err := locks.Acquire(ctx, "b")
		require.NoError(t, err)
		_, err = locks.Acquire(ctx, "a")
		require.ErrorIs(t, err, ErrNotAsked)
		releaseA()
		releaseB()
		require.Empty(t, locks.inUse)
	})
}

func TestAJobRunsOnceAtATimeInTheBackgroundAndWithinItsBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		jobs := NewJobs(t.Context())
		var runs []Priority
		work := func(ctx context.Context) {
			runs = append(runs, PriorityOf(ctx))
			<-ctx.Done()
		}
		started := time.Now()
		for range 2 {
			jobs.Start("job", time.Minute, work)
			jobs.Start("job", time.Minute, work)
			jobs.Wait(t.Context())
		}
		require.Equal(t, []Priority{Background, Background}, runs)
		require.Equal(t, 2*time.Minute, time.Since(started))
	})
}

func TestARecentAnswerIsAskedForAgainFromHalfItsAgeAndZeroIsNotKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var recent Recent[int]
		for _, step := range []struct {
			wait         time.Duration
			answer, want int
		}{{0, 0, 0}, {0, 1, 1}, {4 * time.Second, 2, 1}, {time.Second, 3, 3}} {
			time.Sleep(step.wait)
			require.Equal(t, step.want, recent.Get(10*time.Second, func() int { return step.answer }))
		}
	})
}
