package pace

import (
	"context"
	"fmt"
)

// Lock is a mutex that a caller can stop waiting for. It guards work that
// includes a call to Keepit or a long read of storage.
type Lock chan struct{}

func NewLock() Lock { return make(Lock, 1) }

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
		return fmt.Errorf("gave up waiting for an earlier operation to finish: %w", ctx.Err())
	}
}

func (l Lock) Release() { <-l }
