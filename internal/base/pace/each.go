package pace

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// Width is how many items Each works on at a time.
	Width = 16
	// slowItem is when an item gives up its place, so that those which hang hold up no other.
	slowItem = 5 * time.Second
)

// Each begins work on items, in their order, until ctx ends. It returns how
// many it began, once those are done.
func Each[T any](ctx context.Context, items []T, work func(T)) (begun int) {
	var running sync.WaitGroup
	defer running.Wait()
	places := semaphore.NewWeighted(Width)
	for i, item := range items {
		if places.Acquire(ctx, 1) != nil {
			return i
		}
		running.Go(func() {
			leave := sync.OnceFunc(func() { places.Release(1) })
			defer leave()
			defer time.AfterFunc(slowItem, leave).Stop()
			work(item)
		})
	}
	return len(items)
}
