package pace

import (
	"context"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func noReserve() time.Duration { return 0 }

// turnsOf queues one waiter for each letter, by its priority, behind a turn that was just taken. It returns the order in which they are served.
func turnsOf(t *testing.T, arrivals string) (served string) {
	synctest.Test(t, func(t *testing.T) {
		limiter := NewLimiter(1)
		require.True(t, limiter.Wait(t.Context(), noReserve))
		turns := make(chan rune, len(arrivals))
		for _, letter := range arrivals {
			ctx := WithPriority(t.Context(), map[rune]Priority{'b': Background, 'q': Request, 'f': Finishing, 'r': Revocation}[letter])
			go func() {
				if limiter.Wait(ctx, noReserve) {
					turns <- letter
				}
			}()
			synctest.Wait()
		}
		started := time.Now()
		for range arrivals {
			served += string(<-turns)
		}
		require.Equal(t, time.Duration(len(arrivals))*time.Second, time.Since(started), "turns are not a second apart")
	})
	return served
}

func TestTurnsGoByPriorityAndBackgroundWorkIsNeverStarved(t *testing.T) {
	for arrivals, want := range map[string]string{
		"bqfr":                         "rfqb",
		"qqqr":                         "rqqq",
		"bb" + strings.Repeat("r", 20): "rrrrrrrrrbrrrrrrrrrbrr",
	} {
		require.Equal(t, want, turnsOf(t, arrivals))
	}
}

func TestATurnIsGivenOnlyIfItLeavesTimeForTheReply(t *testing.T) {
	for name, c := range map[string]struct {
		ahead, overtakers     int
		reserve, laterReserve time.Duration
		granted               bool
		after                 time.Duration
	}{
		"it fits": {ahead: 5, reserve: 4 * time.Second, granted: true, after: 5 * time.Second},
		"it cannot fit, so it is refused at once": {ahead: 7, reserve: 4 * time.Second},
		"a free turn is always given":             {reserve: time.Minute, granted: true},
		"revocations push it too far":             {ahead: 2, overtakers: 20, reserve: 4 * time.Second, after: 6 * time.Second},
		"Keepit turns out to be slower":           {ahead: 5, laterReserve: 8 * time.Second, after: 2 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			limiter := NewLimiter(1)
			var others sync.WaitGroup
			defer others.Wait()
			for range c.ahead {
				others.Go(func() { limiter.Wait(t.Context(), noReserve) })
			}
			synctest.Wait()
			for range c.overtakers {
				others.Go(func() {
					time.Sleep(time.Millisecond)
					limiter.Wait(WithPriority(t.Context(), Revocation), noReserve)
				})
			}

			started := time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
			defer cancel()
			require.Equal(t, c.granted || c.after > 0, limiter.HasRoom(ctx, c.reserve), name)
			granted := limiter.Wait(ctx, func() time.Duration {
				if time.Since(started) > 0 {
					return max(c.reserve, c.laterReserve)
				}
				return c.reserve
			})
			require.Equal(t, c.granted, granted, name)
			require.Equal(t, c.after, time.Since(started), name)
		})
	}
}

func TestASharedCallTakesThePriorityOfItsMostUrgentCaller(t *testing.T) {
	call := NewSharedCall()
	ctx := call.Context(t.Context())
	for _, step := range []struct{ joins, want Priority }{{Background, Background}, {Revocation, Revocation}, {Request, Revocation}} {
		call.Join(WithPriority(t.Context(), step.joins))
		require.Equal(t, step.want, PriorityOf(ctx))
	}
}
