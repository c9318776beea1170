package pace

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Priority is a call's rank among those that wait for the mount's rate limit.
type Priority int32

// The priorities, from the lowest.
const (
	// Background is work that nobody waits for.
	Background Priority = iota
	// Request is the default.
	Request
	// Finishing completes work that has already cost Keepit a call, such as the check of a new token.
	Finishing
	// Revocation ends a token that somebody may be misusing.
	Revocation
)

type (
	priorityKey struct{}
	patienceKey struct{}
	sharedKey   struct{}
)

// WithPriority returns a context whose calls have this priority.
func WithPriority(ctx context.Context, p Priority) context.Context {
	return context.WithValue(ctx, priorityKey{}, p)
}

// AtLeast is WithPriority, unless ctx has a higher one.
func AtLeast(ctx context.Context, p Priority) context.Context {
	return WithPriority(ctx, max(p, PriorityOf(ctx)))
}

// PriorityOf returns the present priority of a context's calls.
func PriorityOf(ctx context.Context) Priority {
	switch value := ctx.Value(priorityKey{}).(type) {
	case Priority:
		return value
	case *SharedCall:
		return Priority(value.priority.Load())
	}
	return Request
}

// WithPatience returns a context whose calls give Keepit this long to answer.
// Unlike a deadline, patience counts from when Keepit is asked. So when it runs
// out, Keepit was silent, and the engine's own waiting had no part in that.
func WithPatience(ctx context.Context, patience time.Duration) context.Context {
	return context.WithValue(ctx, patienceKey{}, patience)
}

// PatienceOf returns the patience of a context's calls, if it has one.
func PatienceOf(ctx context.Context) (patience time.Duration, ok bool) {
	patience, ok = ctx.Value(patienceKey{}).(time.Duration)
	return patience, ok
}

// SharedCall ties a call to the callers who wait for it. It has the highest of
// their priorities, and tells them when it has left for Keepit.
type SharedCall struct {
	priority atomic.Int32
	once     sync.Once
	sent     chan struct{}
	sentAt   time.Time
}

// NewSharedCall returns a call that nobody has joined yet.
func NewSharedCall() *SharedCall { return &SharedCall{sent: make(chan struct{})} }

// Join raises the call's priority to that of a caller. Callers must take turns to join.
func (s *SharedCall) Join(caller context.Context) {
	s.priority.Store(max(s.priority.Load(), int32(PriorityOf(caller))))
}

// Context returns the context in which to make the call.
func (s *SharedCall) Context(parent context.Context) context.Context {
	return context.WithValue(context.WithValue(parent, priorityKey{}, s), sharedKey{}, s)
}

// Sent is closed when Keepit is first asked.
func (s *SharedCall) Sent() <-chan struct{} { return s.sent }

// OutFor returns how long ago Keepit was first asked, or 0 if it has not been.
func (s *SharedCall) OutFor() time.Duration {
	select {
	case <-s.sent:
		return time.Since(s.sentAt)
	default:
		return 0
	}
}

// NoteSent tells those who share the call of ctx, if any do, that Keepit is being asked.
func NoteSent(ctx context.Context) {
	if s, ok := ctx.Value(sharedKey{}).(*SharedCall); ok {
		s.once.Do(func() {
			s.sentAt = time.Now()
			close(s.sent)
		})
	}
}
