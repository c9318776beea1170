package pace

import (
	"context"
	"fmt"
	"sync"
)

// Lock is a mutex that a caller can stop waiting for. It guards work that
// includes a call to Keepit or a long read of storage.
type Lock chan struct{}

// NewLock returns an open lock.
func NewLock() Lock { return make(Lock, 1) }

// Acquire waits for the lock until ctx ends.
func (l Lock) Acquire(ctx context.Context) error {
	select {
	case l <- struct{}{}:
		return nil
	default:
	}
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", NotAsked("gave up waiting for an earlier operation to finish"), ctx.Err())
	}
}

// Release opens the lock.
func (l Lock) Release() { <-l }

// Locks has a Lock for each key, for as long as someone holds it or waits for it.
type Locks struct {
	mu    sync.Mutex
	inUse map[string]*countedLock
}

type countedLock struct {
	Lock
	users int
}

// Acquire waits for a key's lock until ctx ends.
func (l *Locks) Acquire(ctx context.Context, key string) (release func(), err error) {
	lock := l.count(key, +1)
	if err := lock.Acquire(ctx); err != nil {
		l.count(key, -1)
		return nil, err
	}
	return func() {
		lock.Release()
		l.count(key, -1)
	}, nil
}

func (l *Locks) count(key string, users int) Lock {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.inUse == nil {
		l.inUse = map[string]*countedLock{}
	}
	lock := l.inUse[key]
	if lock == nil {
		lock = &countedLock{Lock: NewLock()}
		l.inUse[key] = lock
	}
	lock.users += users
	if lock.users == 0 {
		delete(l.inUse, key)
	}
	return lock.Lock
}
