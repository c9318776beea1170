package pace

import (
	"context"
	"sync"
	"time"
)

// Jobs runs a mount's work in the background, one run of each job at a time.
type Jobs struct {
	lifetime context.Context
	running  sync.Map // for each job, a channel that is closed at the end of its run
}

// NewJobs returns a Crew whose work ends with lifetime.
func NewJobs(lifetime context.Context) *Jobs { return &Jobs{lifetime: lifetime} }

// Start begins a run of a job and returns at once. It does nothing while the last run goes on.
func (c *Jobs) Start(job any, budget time.Duration, work func(context.Context)) {
	if c.lifetime.Err() != nil {
		return
	}
	done := make(chan struct{})
	if _, busy := c.running.LoadOrStore(job, done); busy {
		return
	}
	go func() {
		defer close(done)
		defer c.running.Delete(job)
		ctx, cancel := context.WithTimeout(c.lifetime, budget)
		defer cancel()
		work(ctx)
	}()
}

// Wait returns when the runs that are under way have ended, or ctx has.
func (c *Jobs) Wait(ctx context.Context) {
	for _, run := range c.running.Range {
		select {
		case <-run.(chan struct{}):
		case <-ctx.Done():
		}
	}
}
