package pace

import (
	"sync"
	"time"
)

// Failures remembers a run of failures, so that the work backs off, is logged
// once, and shows in status.
type Failures struct {
	mu   sync.Mutex
	last Run
}

// Run is failures in a row.
type Run struct {
	Count   int
	Err     error
	at      time.Time
	RetryAt time.Time
}

// BackOff says how long to wait after the nth failure in a row.
type BackOff struct {
	Free           int // failures that cause no wait
	First, Longest time.Duration
}

func (p BackOff) after(n int) time.Duration {
	if n <= p.Free {
		return 0
	}
	return min(p.First<<min(n-p.Free-1, 16), p.Longest)
}

// Add notes that work begun at started has failed, and returns the length of
// the run. Work that overlapped the last failure is part of that failure.
func (f *Failures) Add(err error, started time.Time, policy BackOff) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.last.Count == 0 || !started.Before(f.last.at) {
		count := f.last.Count + 1
		f.last = Run{Count: count, Err: err, at: time.Now(), RetryAt: started.Add(policy.after(count))}
	}
	return f.last.Count
}

// Clear ends the run.
func (f *Failures) Clear() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.last = Run{}
}

// Run returns the present run, which is empty if the last work succeeded.
func (f *Failures) Run() Run {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last
}

// BackingOff reports whether it is too soon to try again.
func (r Run) BackingOff() bool { return time.Now().Before(r.RetryAt) }

// Text is the last failure, or empty.
func (r Run) Text() string {
	if r.Err == nil {
		return ""
	}
	return r.Err.Error()
}
