// Package gctune paces the garbage collector for a plugin. A busy mount keeps
// only a few megabytes alive and would be collected many times a second, and
// one with a large ledger should not need twice its size.
package gctune

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// leastGoal is how large the heap may always grow before it is collected.
	leastGoal = 24 << 20
	// The runtime's own least goal is 4 MiB at 100 percent, and grows with it.
	mostPercent  = leastGoal * 100 / (4 << 20)
	leastPercent = 50
)

// Start sets the pace again after every collection. It does nothing if the
// operator has set GOGC or GOMEMLIMIT, and reports whether it has started.
func Start() bool {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return false
	}
	adjust(0)
	return true
}

// sentinel is too large to share its block of memory, so each collection frees it.
type sentinel struct{ _ [32]byte }

func adjust(present int) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/scan/globals:bytes"}}
	metrics.Read(samples)
	// Setting it stops the world, so a small change is not worth that.
	if next := percentFor(samples[0].Value.Uint64(), samples[1].Value.Uint64()+samples[2].Value.Uint64()); next*10 < present*9 || next*10 > present*11 {
		debug.SetGCPercent(next)
		present = next
	}
	runtime.AddCleanup(new(sentinel), adjust, present)
}

// percentFor inverts the runtime's rule: goal = live + (live + roots) * percent / 100.
func percentFor(live, roots uint64) int {
	return int(min(max((leastGoal-float64(live))*100/float64(live+roots+1), leastPercent), mostPercent))
}
