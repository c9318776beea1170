package pace

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// Crew runs a mount's work in the background, one run of each job at a time.
type Crew struct {
	lifetime context.Context

	mu      sync.Mutex
	running map[string]chan struct{}
}

// NewCrew returns a Crew whose work ends with lifetime.
func NewCrew(lifetime context.Context) *Crew {
	return &Crew{lifetime: lifetime, running: map[string]chan struct{}{}}
}

// Start begins a run of a job and returns at once. It does nothing while the last run goes on.
func (c *Crew) Start(job string, budget time.Duration, work func(context.Context)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running[job] != nil || c.lifetime.Err() != nil {
		return
	}
	done := make(chan struct{})
	c.running[job] = done
	go func() {
		ctx, cancel := context.WithTimeout(c.lifetime, budget)
		defer cancel()
		work(ctx)
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.running, job)
		close(done)
	}()
}

// Wait returns when the runs that are under way have ended, or ctx has.
func (c *Crew) Wait(ctx context.Context) {
	c.mu.Lock()
	runs := slices.Collect(maps.Values(c.running))
	c.mu.Unlock()
	for _, done := range runs {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}
