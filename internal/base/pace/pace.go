// Package pace decides when work may go ahead: after a pause, a back-off or
// its turn at a lock. Every wait in it ends with its context.
package pace

import (
	"context"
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
