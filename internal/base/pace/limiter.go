package pace

import (
	"context"
	"slices"
	"sync"
	"time"
)

// backgroundShare gives background work one of this many turns while others wait too.
const backgroundShare = 10

// Limiter gives out evenly spaced turns. The waiter with the highest priority
// goes first, and background work is never starved. A nil Limiter has no limit.
type Limiter struct {
	interval time.Duration

	mu       sync.Mutex
	nextTurn time.Time
	// queue is in the order of arrival. A timer is set for nextTurn while it has waiters.
	queue    []*waiter
	timerSet bool
	// passedOver counts the turns that others have had while background work waited.
	passedOver int
}

type waiter struct {
	ctx     context.Context
	reserve func() time.Duration
	// granted gets true for a turn, and false if the turn came too late to be of use.
	granted chan bool
}

// NewLimiter returns a Limiter, or nil if perSecond is 0.
func NewLimiter(perSecond float64) *Limiter {
	if perSecond <= 0 {
		return nil
	}
	return &Limiter{interval: time.Duration(float64(time.Second) / perSecond)}
}

// Wait reports whether the caller has got a turn. A turn that would leave less
// than reserve before the deadline of ctx is of no use, so it goes to another,
// and a caller who can only expect such a turn does not wait at all. A turn that
// is free now is always given: the call may show that less time is needed.
func (l *Limiter) Wait(ctx context.Context, reserve func() time.Duration) bool {
	if l == nil || ctx.Err() != nil {
		return ctx.Err() == nil
	}
	w, isFree := l.join(ctx, reserve)
	if w == nil {
		return isFree
	}
	select {
	case granted := <-w.granted:
		return granted
	case <-ctx.Done():
		l.leave(w)
		return false
	}
}

// HasRoom reports whether Wait would wait, or succeed at once. It takes no turn.
func (l *Limiter) HasRoom(ctx context.Context, reserve time.Duration) bool {
	wait := l.Backlog(PriorityOf(ctx))
	return wait == 0 || fits(ctx, wait+reserve)
}

// Backlog returns how long a call of this priority would wait if no more urgent one came.
func (l *Limiter) Backlog(p Priority) time.Duration {
	if l == nil {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.backlog(p)
}

// IsBusy reports whether any call is waiting.
func (l *Limiter) IsBusy() bool {
	if l == nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.queue) > 0
}

func (l *Limiter) backlog(p Priority) time.Duration {
	ahead := 0
	for _, w := range l.queue {
		other := PriorityOf(w.ctx)
		// Background work has its share whatever else waits.
		if other == p || (other > p && p != Background) {
			ahead++
		}
	}
	return max(time.Until(l.nextTurn), 0) + time.Duration(ahead)*l.interval
}

func fits(ctx context.Context, d time.Duration) bool {
	deadline, ok := ctx.Deadline()
	return !ok || d < time.Until(deadline)
}

// join returns the caller's place in the queue. Without one, it has either got a free turn or been refused.
func (l *Limiter) join(ctx context.Context, reserve func() time.Duration) (w *waiter, isFree bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if len(l.queue) == 0 && !now.Before(l.nextTurn) {
		l.nextTurn = now.Add(l.interval)
		return nil, true
	}
	if !fits(ctx, l.backlog(PriorityOf(ctx))+reserve()) {
		return nil, false
	}
	w = &waiter{ctx: ctx, reserve: reserve, granted: make(chan bool, 1)}
	l.queue = append(l.queue, w)
	l.setTimer()
	return w, false
}

func (l *Limiter) leave(w *waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queue = slices.DeleteFunc(l.queue, func(other *waiter) bool { return other == w })
}

func (l *Limiter) setTimer() {
	if len(l.queue) > 0 && !l.timerSet {
		l.timerSet = true
		time.AfterFunc(time.Until(l.nextTurn), l.giveTurns)
	}
}

// giveTurns gives out the turns that are due. There are several only if the timer was late.
func (l *Limiter) giveTurns() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.timerSet = false

	// More urgent calls, or a Keepit that has become slower, may have left a waiter too little time.
	l.queue = slices.DeleteFunc(l.queue, func(w *waiter) bool {
		isTooLate := !fits(w.ctx, w.reserve())
		if isTooLate {
			w.granted <- false
		}
		return isTooLate
	})

	// A timer's usual lateness is made up for, but a long stall must not end in a burst.
	const mostLateness = 5 * time.Millisecond
	now := time.Now()
	if now.Sub(l.nextTurn) > mostLateness {
		l.nextTurn = now.Add(-mostLateness)
	}
	for len(l.queue) > 0 && !now.Before(l.nextTurn) {
		next := l.choose()
		l.queue[next].granted <- true
		l.queue = slices.Delete(l.queue, next, next+1)
		l.nextTurn = l.nextTurn.Add(l.interval)
	}
	l.setTimer()
}

// choose returns the place in the queue of the waiter whose turn it is.
func (l *Limiter) choose() int {
	mostUrgent := 0
	highest := Background
	firstBackground := -1
	for i, w := range l.queue {
		p := PriorityOf(w.ctx)
		if p > highest {
			mostUrgent = i
			highest = p
		}
		if p == Background && firstBackground < 0 {
			firstBackground = i
		}
	}
	if firstBackground < 0 || highest == Background {
		return mostUrgent
	}
	l.passedOver++
	if l.passedOver < backgroundShare {
		return mostUrgent
	}
	l.passedOver = 0
	return firstBackground
}
