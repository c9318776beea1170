package main

import (
	"math"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTheOperatorsPaceForTheCollectorWins(t *testing.T) {
	for _, c := range []struct{ gogc, limit string }{{"100", ""}, {"", "1GiB"}} {
		t.Setenv("GOGC", c.gogc)
		t.Setenv("GOMEMLIMIT", c.limit)
		before := debug.SetGCPercent(100)
		paceCollector()
		require.Equal(t, 100, debug.SetGCPercent(before))
	}
}

func TestTheHeapMayGrowBy20MiBOrAQuarterAfterEachCollection(t *testing.T) {
	paceCollector()
	for _, c := range []struct{ held, growth float64 }{{8 << 20, 20 << 20}, {200 << 20, 50 << 20}, {40 << 20, 20 << 20}} {
		held := make([]byte, int(c.held))
		require.Eventually(t, func() bool {
			runtime.GC()
			heap := []metrics.Sample{{Name: "/gc/heap/goal:bytes"}, {Name: "/gc/heap/live:bytes"}}
			metrics.Read(heap)
			return math.Abs(float64(heap[0].Value.Uint64()-heap[1].Value.Uint64())-c.growth) < c.growth/5
		}, time.Minute, 10*time.Millisecond, "with %.0f bytes held", c.held)
		runtime.KeepAlive(held)
	}
}
