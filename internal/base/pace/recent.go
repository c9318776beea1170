package pace

import (
	"sync"
	"sync/atomic"
	"time"
)

// Recent holds an answer of the server for a moment, as each is a call that every issue would make.
type Recent[T comparable] struct {
	asking sync.Mutex
	last   atomic.Pointer[recentAnswer[T]]
}

type recentAnswer[T any] struct {
	value   T
	askedAt time.Time
}

// Get returns an answer that is younger than maxAge. The zero value is not kept,
// because the SDK reports a failed call as that.
func (r *Recent[T]) Get(maxAge time.Duration, ask func() T) T {
	// From half that age one caller asks again, so that the others never have to wait.
	seen := r.last.Load()
	switch {
	case seen == nil || time.Since(seen.askedAt) >= maxAge:
		r.asking.Lock()
	case time.Since(seen.askedAt) < maxAge/2 || !r.asking.TryLock():
		return seen.value
	}
	defer r.asking.Unlock()

	seen = r.last.Load()
	if seen != nil && time.Since(seen.askedAt) < maxAge/2 {
		return seen.value
	}
	askedAt := time.Now()
	answer := ask()
	var zero T
	if answer != zero {
		r.last.Store(&recentAnswer[T]{value: answer, askedAt: askedAt})
	}
	return answer
}

// Forget has the next caller ask.
func (r *Recent[T]) Forget() { r.last.Store(nil) }
