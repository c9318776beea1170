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

// Each begins work on items in a Pool, in their order, until ctx ends. It
// returns how many it began, once those are done.
func Each[T any](ctx context.Context, limiter *Limiter, items []T, work func(T)) (begun int) {
	pool := NewPool(limiter)
	defer pool.Wait()
	for i, item := range items {
		if !pool.Go(ctx, func() { work(item) }) {
			return i
		}
	}
	return len(items)
}

// Pool runs Width items of work at a time, for any number of callers, in the
// order in which they ask. While calls wait for its limiter, an item that is slow
// keeps its place, as more items would only lengthen that queue.
type Pool struct {
	limiter *Limiter
	places  *semaphore.Weighted
	running sync.WaitGroup
}

// NewPool returns a Pool for work whose calls wait for limiter, which may be nil.
func NewPool(limiter *Limiter) *Pool {
	return &Pool{limiter: limiter, places: semaphore.NewWeighted(Width)}
}

// NewNarrowPool is NewPool for work that a deadline may cut short. Calls that are still
// queued by then are wasted, so it has no more places than the limiter has turns in span.
func NewNarrowPool(limiter *Limiter, span time.Duration) *Pool {
	width := int64(Width)
	if limiter != nil {
		width = min(width, int64(span/limiter.interval)+1)
	}
	return &Pool{limiter: limiter, places: semaphore.NewWeighted(width)}
}

// Go waits for a place and begins work. It reports false if ctx ended first.
func (p *Pool) Go(ctx context.Context, work func()) bool {
	if p.places.Acquire(ctx, 1) != nil {
		return false
	}
	done := make(chan struct{})
	p.running.Go(func() {
		defer close(done)
		work()
	})
	p.running.Go(func() {
		defer p.places.Release(1)
		awaitDoneOrHung(done, p.limiter)
	})
	return true
}

// Wait returns when all work that was begun is done.
func (p *Pool) Wait() { p.running.Wait() }

func awaitDoneOrHung(done <-chan struct{}, limiter *Limiter) {
	ticker := time.NewTicker(slowItem)
	defer ticker.Stop()
	for {
		select {
		case <-done:
			return
		case <-ticker.C:
			if !limiter.IsBusy() {
				return
			}
		}
	}
}
