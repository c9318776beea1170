package keepit

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

const (
	parallelCleanUps = 16
	// failuresInARow ends a run of clean-ups that Keepit answers, but refuses.
	failuresInARow = 10
)

// sweepBackOff skips at most every second minute, so that a token is deleted
// within three minutes of Keepit answering again.
var sweepBackOff = pace.BackOff{First: 50 * time.Second, Longest: 110 * time.Second}

// sweepState is what one sweep leaves for the next. Losing it only costs time.
type sweepState struct {
	running  sync.Mutex
	failures pace.Failures
	progress map[string]*cleanUp
}

// cleanUp is the sweep's work on one record.
type cleanUp struct {
	role, id string
	triedAt  time.Time
	// missedAt is when a listing first lacked a pending record's token.
	missedAt time.Time
}

// sweep finishes what requests could not: it finds and deletes tokens whose
// reply was lost or whose lease has ended, and repeats failed revocations. With
// nothing owed it reads no storage and calls nothing.
func (b *backend) sweep(ctx context.Context) {
	s := &b.sweeps
	if !s.running.TryLock() {
		return
	}
	defer s.running.Unlock()
	if s.failures.Run().BackingOff() {
		return
	}
	started := time.Now()

	// A large ledger is loaded over several sweeps, each doing what it knows of.
	loading, cancel := context.WithTimeout(ctx, sweepBudget/4)
	err := b.ledger.ReadAll(loading)
	if loading.Err() != nil {
		err = nil
	}
	cancel()

	owed := s.queue(b.ledger.OwedNow())
	search := newLostTokenSearch()
	if failure := inParallel(ctx, owed, func(c *cleanUp) error { return b.cleanUp(ctx, c, search) }); failure != nil {
		err = failure
	}
	if err == nil {
		if s.failures.Clear() {
			b.Logger().Info("clean-ups at Keepit succeed again")
		}
	} else if s.failures.Add(err, started, sweepBackOff) == 1 {
		b.Logger().Warn("clean-ups at Keepit are failing and are tried again until they succeed; see status", "owed", len(owed), "error", err)
	}
}

// queue puts what was tried longest ago first, so that a clean-up that always
// fails holds up no other.
func (s *sweepState) queue(owed []ledger.Summary) []*cleanUp {
	queue := make([]*cleanUp, len(owed))
	progress := make(map[string]*cleanUp, len(owed))
	for i, r := range owed {
		if queue[i] = s.progress[r.ID]; queue[i] == nil {
			queue[i] = &cleanUp{role: r.Role(), id: r.ID}
		}
		progress[r.ID] = queue[i]
	}
	s.progress = progress
	slices.SortFunc(queue, func(a, b *cleanUp) int { return a.triedAt.Compare(b.triedAt) })
	return queue
}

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

func (b *backend) cleanUp(ctx context.Context, c *cleanUp, search *lostTokenSearch) error {
	c.triedAt = time.Now()
	r, err := b.ledger.Get(ctx, c.role, c.id)
	if err != nil {
		return err
	}
	if r == nil {
		b.ledger.Forget(c.role, c.id)
		return nil
	}
	if r.State == store.Pending {
		found, err := b.findLost(ctx, r, search)
		if !found {
			return b.stopLookingIfDue(ctx, r, c, err)
		}
	}
	if err := b.endToken(ctx, r); err != nil {
		return err
	}
	b.events.AnnounceToken(ctx, "token-revoke", r)
	return nil
}

// stopLookingIfDue drops a pending record once its token can neither appear
// nor work. searchErr is why no listing could show it, if none could.
func (b *backend) stopLookingIfDue(ctx context.Context, r *store.Record, c *cleanUp, searchErr error) error {
	if searchErr != nil {
		if !instant.HasPassed(r.EndedBy) || !isFinal(searchErr) {
			return searchErr
		}
	} else {
		if c.missedAt.IsZero() {
			c.missedAt = time.Now()
		}
		if c.triedAt.Sub(c.missedAt) <= lateWindow {
			return nil
		}
	}
	return b.ledger.Drop(ctx, r.Role, r.ID)
}
