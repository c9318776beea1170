package memo

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// counter answers with the number of the call, after a second.
type counter struct{ calls atomic.Int64 }

func (c *counter) ask(context.Context) (int64, error) {
	n := c.calls.Add(1)
	time.Sleep(time.Second)
	return n, nil
}

func withMemory(t *testing.T, test func(*testing.T, *Memory[string, int64], *counter)) {
	synctest.Test(t, func(t *testing.T) { test(t, New[string, int64](t.Context(), time.Minute), &counter{}) })
}

func TestAnAnswerIsServedForItsKeyAndNeverPastItsAge(t *testing.T) {
	withMemory(t, func(t *testing.T, m *Memory[string, int64], c *counter) {
		for _, step := range []struct {
			wait time.Duration
			key  string
			want int64
		}{{0, "a", 1}, {0, "b", 2}, {57 * time.Second, "a", 1}, {time.Second, "a", 3}} {
			time.Sleep(step.wait)
			got, err := m.Get(t.Context(), step.key, c.ask)
			require.NoError(t, err)
			require.Equal(t, step.want, got)
		}
		time.Sleep(2 * time.Minute)
		_, _, ok := m.Peek("a")
		require.False(t, ok)
		m.mu.Lock()
		defer m.mu.Unlock()
		require.Empty(t, m.slots, "an old answer still takes memory")
	})
}

func TestCallersWhoNeedAFreshAnswerShareTheNextCall(t *testing.T) {
	withMemory(t, func(t *testing.T, m *Memory[string, int64], c *counter) {
		var callers sync.WaitGroup
		callers.Go(func() { _, _ = m.Get(t.Context(), "a", c.ask) })
		synctest.Wait()
		for range 50 {
			callers.Go(func() {
				got, _ := m.Since(t.Context(), "a", time.Now(), c.ask)
				assert.EqualValues(t, 2, got)
			})
		}
		callers.Wait()
		require.EqualValues(t, 2, c.calls.Load())
	})
}

func TestOnlyABulkyMemoryLetsGoOfAnAnswerWhileItAsksAgain(t *testing.T) {
	for _, bulky := range []bool{false, true} {
		withMemory(t, func(t *testing.T, m *Memory[string, int64], c *counter) {
			if bulky {
				m.Bulky()
			}
			m.Put("a", 7, time.Now().Add(-time.Second))
			var caller sync.WaitGroup
			caller.Go(func() { _, _ = m.Since(t.Context(), "a", time.Now(), c.ask) })
			synctest.Wait()
			got, err := m.Get(t.Context(), "a", c.ask)
			require.NoError(t, err)
			require.Equal(t, map[bool]int64{false: 7, true: 1}[bulky], got)
			caller.Wait()
		})
	}
}

func TestACallOutlastsACallerWhoGivesUp(t *testing.T) {
	withMemory(t, func(t *testing.T, m *Memory[string, int64], c *counter) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		_, err := m.Get(ctx, "a", c.ask)
		require.ErrorIs(t, err, ErrStillAsking)
		time.Sleep(2 * time.Second)
		got, _, _ := m.Peek("a")
		require.EqualValues(t, 1, got)
	})
}

func TestAFailureIsNotRememberedAndCallsArePaced(t *testing.T) {
	withMemory(t, func(t *testing.T, m *Memory[string, int64], _ *counter) {
		began, calls := time.Now(), 0
		for range callBurst + 10 {
			_, err := m.Get(t.Context(), "a", func(context.Context) (int64, error) { calls++; return 0, errors.New("down") })
			require.EqualError(t, err, "down")
		}
		require.Equal(t, callBurst+10, calls)
		require.Equal(t, 5*time.Second, time.Since(began))
	})
}

func TestAnAnswerThatIsPutAgesFromWhenItWasAskedFor(t *testing.T) {
	withMemory(t, func(t *testing.T, m *Memory[string, int64], _ *counter) {
		m.Put("a", 7, time.Now().Add(-59*time.Second))
		got, _, ok := m.Peek("a")
		require.True(t, ok)
		require.EqualValues(t, 7, got)
		time.Sleep(time.Second)
		_, _, ok = m.Peek("a")
		require.False(t, ok)
	})
}
