// Package memo is the one way in which the engine remembers what Keepit said.
// An answer has a key, which must hold all that it depends on, and an age past
// which it is never served. Callers who ask at the same time share one call.
package memo

import (
	"context"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"

	"golang.org/x/time/rate"
)

// Calls for one key are paced, so that their number follows the time and not the callers.
const (
	// LongestPause is the most that this holds a call back.
	LongestPause = 500 * time.Millisecond
	callBurst    = 8
)

// ErrStillAsking is a caller who stopped waiting. The call goes on without it.
const ErrStillAsking = pace.NotAsked("Keepit has not answered in time, and is still being asked; try again")

// Abandoned is ErrStillAsking, together with how long Keepit had had to answer.
type Abandoned struct {
	// OutFor is 0 if the call had not been sent.
	OutFor time.Duration
	// BehindAnother is set if it was waiting for Keepit to answer the call before it.
	BehindAnother bool
}

func (e *Abandoned) Error() string { return ErrStillAsking.Error() }

func (e *Abandoned) Unwrap() error { return ErrStillAsking }

// Memory holds the last answer for each key. An answer's age counts from when it was asked for.
type Memory[K comparable, V any] struct {
	lifetime context.Context
	maxAge   time.Duration
	bulky    bool

	mu    sync.Mutex
	slots map[K]*slot[V]
}

type slot[V any] struct {
	// next has not begun, so it will show all that has happened so far.
	last, running, next *answer[V]
	limiter             *rate.Limiter
	expiry              *time.Timer
}

type answer[V any] struct {
	askedAt time.Time
	done    chan struct{}
	call    *pace.SharedCall
	value   V
	err     error
}

// New returns a Memory whose calls end with lifetime.
func New[K comparable, V any](lifetime context.Context, maxAge time.Duration) *Memory[K, V] {
	return &Memory[K, V]{lifetime: lifetime, maxAge: maxAge, slots: map[K]*slot[V]{}}
}

// Bulky has a new Memory let go of an answer once a newer one is asked for, so that it never holds two.
func (m *Memory[K, V]) Bulky() *Memory[K, V] {
	m.bulky = true
	return m
}

// Get returns an answer that is not too old, and calls ask if there is none.
// A failure is shared with those who wait for it, and is not remembered.
func (m *Memory[K, V]) Get(ctx context.Context, key K, ask func(context.Context) (V, error)) (V, error) {
	return m.Since(ctx, key, time.Time{}, ask)
}

// Since is Get for an answer that was asked for after a given time. For the
// present time, that is a call which begins after this one. The call has the
// priority of ctx at least, and is waited for with the patience of ctx.
func (m *Memory[K, V]) Since(
	ctx context.Context, key K, since time.Time, ask func(context.Context) (V, error),
) (V, error) {
	a := m.join(ctx, key, since, ask)
	if !a.await(ctx) {
		var none V
		return none, &Abandoned{OutFor: a.call.OutFor(), BehindAnother: m.isBehindAnother(key, a)}
	}
	return a.value, a.err
}

func (m *Memory[K, V]) isBehindAnother(key K, a *answer[V]) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.slots[key]
	return s != nil && s.next == a && s.running != nil && s.running.call.OutFor() > 0
}

// await reports whether the answer came in time.
func (a *answer[V]) await(ctx context.Context) bool {
	var sent <-chan struct{}
	var outOfPatience <-chan time.Time
	patience, hasPatience := pace.PatienceOf(ctx)
	if hasPatience {
		sent = a.call.Sent()
	}
	for {
		select {
		case <-a.done:
			return true
		case <-sent:
			sent = nil
			outOfPatience = time.After(patience - a.call.OutFor())
		case <-outOfPatience:
			return a.isDone()
		case <-ctx.Done():
			return a.isDone()
		}
	}
}

func (a *answer[V]) isDone() bool {
	select {
	case <-a.done:
		return true
	default:
		return false
	}
}

// Peek returns the last answer and when it was asked for, if it is not too old.
func (m *Memory[K, V]) Peek(key K) (value V, askedAt time.Time, ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.slots[key]; s != nil && m.serves(s.last, time.Time{}) {
		return s.last.value, s.last.askedAt, true
	}
	return value, askedAt, false
}

// Put remembers an answer that the caller got by itself, unless there is a newer one.
func (m *Memory[K, V]) Put(key K, value V, askedAt time.Time) {
	a := &answer[V]{askedAt: askedAt, value: value, done: make(chan struct{}), call: pace.NewSharedCall()}
	close(a.done)
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.slotFor(key)
	if s.last == nil || !askedAt.Before(s.last.askedAt) {
		s.last = a
		s.expiry.Reset(m.maxAge)
	}
}

// Forget lets go of a key's last answer before its age is up. A call that is under way goes on.
func (m *Memory[K, V]) Forget(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.slots[key]; s != nil {
		s.last = nil
	}
}

func (m *Memory[K, V]) serves(a *answer[V], since time.Time) bool {
	return a != nil && a.askedAt.After(since) && time.Since(a.askedAt) < m.maxAge
}

func (m *Memory[K, V]) slotFor(key K) *slot[V] {
	s := m.slots[key]
	if s == nil {
		s = &slot[V]{limiter: rate.NewLimiter(rate.Every(LongestPause), callBurst)}
		s.expiry = time.AfterFunc(m.maxAge, func() {
			m.mu.Lock()
			defer m.mu.Unlock()
			if m.slots[key] == s && s.running == nil && s.next == nil && !m.serves(s.last, time.Time{}) {
				delete(m.slots, key)
			}
		})
		m.slots[key] = s
	}
	return s
}

func (m *Memory[K, V]) join(
	ctx context.Context, key K, since time.Time, ask func(context.Context) (V, error),
) *answer[V] {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.slotFor(key)
	if m.serves(s.last, since) {
		return s.last
	}
	// The caller waits for the running call even if it needs the next one.
	if s.running != nil {
		s.running.call.Join(ctx)
	}
	if m.serves(s.running, since) {
		return s.running
	}
	if s.next == nil {
		s.next = &answer[V]{done: make(chan struct{}), call: pace.NewSharedCall()}
		go m.run(s, s.running, s.next, ask)
	}
	s.next.call.Join(ctx)
	return s.next
}

// run belongs to the mount, so that one caller who gives up fails no other.
func (m *Memory[K, V]) run(s *slot[V], before, a *answer[V], ask func(context.Context) (V, error)) {
	defer close(a.done)
	if before != nil {
		<-before.done
	}
	_ = s.limiter.Wait(m.lifetime) // If the mount has ended, ask says so.
	m.mu.Lock()
	a.askedAt = time.Now()
	s.running = a
	s.next = nil
	if m.bulky {
		s.last = nil
	}
	m.mu.Unlock()

	a.value, a.err = ask(a.call.Context(m.lifetime))

	m.mu.Lock()
	defer m.mu.Unlock()
	s.running = nil
	if a.err == nil {
		s.last = a
	}
	s.expiry.Reset(m.maxAge)
}
