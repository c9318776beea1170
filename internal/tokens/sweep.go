package tokens

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// SweepBudget ends a sweep before the next one is due.
const SweepBudget = 55 * time.Second

// sweepBackOff skips at most every second minute, so that a token is deleted
// within three minutes of Keepit answering again.
var sweepBackOff = pace.BackOff{First: 50 * time.Second, Longest: 110 * time.Second}

// Sweeper finishes what requests could not.
type Sweeper struct {
	ledger  *ledger.Ledger
	revoker *Revoker

	logger hclog.Logger

	// These are what one sweep leaves for the next. Losing them only costs time.

	failures pace.Failures
	progress map[string]*cleanUp
}

// NewSweeper returns a mount's Sweeper.
func NewSweeper(records *ledger.Ledger, revoker *Revoker, logger hclog.Logger) *Sweeper {
	return &Sweeper{ledger: records, revoker: revoker, logger: logger}
}

// Failure says why the last sweep failed, if it did.
func (s *Sweeper) Failure() string { return s.failures.Run().Text() }

// cleanUp is the sweep's work on one record.
type cleanUp struct {
	role, id string
	triedAt  time.Time
	// missedAt is when a listing first lacked a pending record's token.
	missedAt time.Time
}

// Sweep finishes what requests could not: it finds and deletes tokens whose
// reply was lost or whose lease has ended, and repeats failed revocations. With
// nothing owed it reads no storage and calls nothing. One runs at a time.
func (s *Sweeper) Sweep(ctx context.Context) {

	if s.failures.Run().BackingOff() {
		return
	}
	started := time.Now()

	// A large ledger is loaded over several sweeps, each doing what it knows of.
	loading, cancel := context.WithTimeout(ctx, SweepBudget/4)
	err := s.ledger.ReadAll(loading)
	if loading.Err() != nil {
		err = nil
	}
	cancel()

	owed := s.queue(s.ledger.OwedNow())
	search := newLostTokenSearch()
	if failure := inParallel(ctx, owed, func(c *cleanUp) error { return s.cleanUp(ctx, c, search) }); failure != nil {
		err = failure
	}
	if err == nil {
		if s.failures.Clear() {
			s.logger.Info("clean-ups at Keepit succeed again")
		}
	} else if s.failures.Add(err, started, sweepBackOff) == 1 {
		s.logger.Warn("clean-ups at Keepit are failing and are tried again until they succeed; see status", "owed", len(owed), "error", err)
	}
}

// queue puts what was tried longest ago first, so that a clean-up that always
// fails holds up no other.
func (s *Sweeper) queue(owed []ledger.Summary) []*cleanUp {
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

func (s *Sweeper) cleanUp(ctx context.Context, c *cleanUp, search *lostTokenSearch) error {
	c.triedAt = time.Now()
	unfound, err := s.revoker.settle(ctx, c.role, c.id, search)
	if unfound != nil {
		return s.stopLookingIfDue(ctx, unfound, c, err)
	}
	return err
}

// stopLookingIfDue drops a pending record once its token can neither appear
// nor work. searchErr is why no listing could show it, if none could.
func (s *Sweeper) stopLookingIfDue(ctx context.Context, r *store.Record, c *cleanUp, searchErr error) error {
	if searchErr != nil {
		if !instant.HasPassed(r.EndedBy) || !isFinal(searchErr) {
			return searchErr
		}
	} else {
		if c.missedAt.IsZero() {
			c.missedAt = time.Now()
		}
		if c.triedAt.Sub(c.missedAt) <= LateWindow {
			return nil
		}
	}
	return s.ledger.Drop(ctx, r.Role, r.ID)
}
