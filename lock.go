package keepit

import (
	"context"
	"fmt"
)

// lock is a mutex that a caller can stop waiting for. It guards work that
// includes a call to Keepit or a long read of storage.
type lock chan struct{}

func newLock() lock { return make(lock, 1) }

func (l lock) acquire(ctx context.Context) error {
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

func (l lock) release() { <-l }
