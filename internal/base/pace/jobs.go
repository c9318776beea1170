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

// NewJobs returns Jobs whose work ends with lifetime.
func NewJobs(lifetime context.Context) *Jobs { return &Jobs{lifetime: lifetime} }

// Start begins a run of a job and returns at once. It does nothing while the
// last run goes on. The job's calls to Keepit give way to those of requests.
func (j *Jobs) Start(job any, budget time.Duration, work func(context.Context)) {
	if j.lifetime.Err() != nil {
		return
	}
	done := make(chan struct{})
	if _, busy := j.running.LoadOrStore(job, done); busy {
		return
	}
	go func() {
		defer close(done)
		defer j.running.Delete(job)
		ctx, cancel := context.WithTimeout(WithPriority(j.lifetime, Background), budget)
		defer cancel()
		work(ctx)
	}()
}

// Wait returns when the runs that are under way have ended, or ctx has.
func (j *Jobs) Wait(ctx context.Context) {
	for _, run := range j.running.Range {
		select {
		case <-run.(chan struct{}):
		case <-ctx.Done():
		}
	}
}
