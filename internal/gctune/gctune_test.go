package gctune

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestASmallHeapIsCollectedRarelyAndALargeOneEarly(t *testing.T) {
	require.Equal(t, 600, percentFor(1<<20, 1<<20))
	require.Equal(t, 199, percentFor(8<<20, 0))
	require.Equal(t, 50, percentFor(60<<20, 1<<20))
}

func TestTheOperatorsSettingWins(t *testing.T) {
	for _, name := range []string{"GOGC", "GOMEMLIMIT"} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(name, "100")
			require.False(t, Start())
		})
	}
}

func TestThePaceFollowsTheHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	require.True(t, Start())
	settlesAt := func(holds func(percent uint64) bool) {
		require.Eventually(t, func() bool {
			runtime.GC()
			sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(sample)
			return holds(sample[0].Value.Uint64())
		}, time.Minute, time.Millisecond)
	}
	large := make([]byte, 64<<20)
	settlesAt(func(percent uint64) bool { return percent == leastPercent })
	runtime.KeepAlive(large)
	settlesAt(func(percent uint64) bool { return percent > 300 })
}
