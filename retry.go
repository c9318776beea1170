package keepit

import (
	"sync"
	"time"
)

// failures remembers a run of failures, so that the work backs off, is logged
// once, and shows in status.
type failures struct {
	mu   sync.Mutex
	last failureRun
}

type failureRun struct {
	count   int
	err     error
	at      time.Time
	retryAt time.Time
}

// backOff says how long to wait after the nth failure in a row.
type backOff struct {
	free           int // failures that cause no wait
	first, longest time.Duration
}

func (p backOff) after(n int) time.Duration {
	if n <= p.free {
		return 0
	}
	return min(p.first<<min(n-p.free-1, 16), p.longest)
}

// add notes that work begun at started has failed, and returns the length of
// the run. Work that overlapped the last failure is part of that failure.
func (f *failures) add(err error, started time.Time, policy backOff) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.last.count == 0 || !started.Before(f.last.at) {
		count := f.last.count + 1
		f.last = failureRun{count: count, err: err, at: time.Now(), retryAt: started.Add(policy.after(count))}
	}
	return f.last.count
}

// clear ends the run, and reports whether there was one.
func (f *failures) clear() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	had := f.last.count > 0
	f.last = failureRun{}
	return had
}

func (f *failures) run() failureRun {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last
}

func (r failureRun) backingOff() bool { return time.Now().Before(r.retryAt) }

func (r failureRun) text() string {
	if r.err == nil {
		return ""
	}
	return r.err.Error()
}
