package tokens

import (
	"context"
	"errors"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const parallelCleanUps = 16

// failuresInARow ends a run of clean-ups that Keepit answers, but refuses.
const failuresInARow = 10

// inParallel works through items, and returns the first failure. The first item
// goes alone and an outage ends the run, so that Keepit is not asked once a
// token while it is down.
func inParallel[T any](ctx context.Context, items []T, work func(T) error) error {
	var group errgroup.Group
	slots := make(chan struct{}, parallelCleanUps)
	var inARow atomic.Int64
	var outage atomic.Bool
	for i, item := range items {
		// Deciding here, in order, means that no item is passed over for a later one.
		if slots <- struct{}{}; ctx.Err() != nil || outage.Load() || inARow.Load() >= failuresInARow {
			break
		}
		group.Go(func() error {
			defer func() { <-slots }()
			err := work(item)
			switch {
			case err == nil:
				inARow.Store(0)
			case keepitapi.IsOutage(err):
				outage.Store(true)
			case !errors.Is(err, errElsewhere):
				inARow.Add(1)
			}
			return err
		})
		if i == 0 {
			_ = group.Wait() // The last Wait returns its error.
		}
	}
	return group.Wait()
}
