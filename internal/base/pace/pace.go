// Package pace decides when work may go ahead: after a pause, a back-off, or its
// turn at a lock or at the rate limit. Every wait in it ends with its context.
package pace

import (
	"context"
	"errors"
	"net/http"
	"time"
)

// Pause waits for d. It reports false, without waiting, if ctx would end first.
func Pause(ctx context.Context, d time.Duration) bool {
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= d {
		return false
	}
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// ErrNotAsked matches the error of all work that the engine itself held back,
// queued for too long or gave up on. Such an error says nothing of Keepit.
var ErrNotAsked = errors.New("the engine did not wait for Keepit's answer")

// NotAsked is an error that matches ErrNotAsked. Its text says what to do.
type NotAsked string

func (e NotAsked) Error() string { return string(e) }

// Is makes it match ErrNotAsked.
func (NotAsked) Is(target error) bool { return target == ErrNotAsked }

// CallerStatus tells whoever asked the engine to try again.
func (NotAsked) CallerStatus() int { return http.StatusTooManyRequests }
