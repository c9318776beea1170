package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// heapGrowth is how much the heap may grow after a collection, unless leastGrowthPercent of it is more.
	heapGrowth         = 20 << 20
	leastGrowthPercent = 25
	// smallestHeap is the size that the runtime assumes for any smaller heap.
	smallestHeap = 4 << 20
)

// paceCollector sets the garbage collector's pace, now and after each collection. A busy mount
// would otherwise be collected many times a second, and a large ledger would need twice its size.
func paceCollector() {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return // The operator has set a pace.
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	heap := max(float64(live[0].Value.Uint64()), smallestHeap)
	debug.SetGCPercent(max(leastGrowthPercent, int(100*heapGrowth/heap)))

	// The next collection frees this object. A smaller one may share its block with others, and so outlive it.
	runtime.AddCleanup(new([32]byte), func(struct{}) { paceCollector() }, struct{}{})
}
