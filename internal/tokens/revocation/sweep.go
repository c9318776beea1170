package revocation

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// SweepBudget ends a sweep before the next one is due.
const SweepBudget = 55 * time.Second

// setback is an account in which the last clean-up failed. From the second failure
// it sits every other sweep out, so a token is deleted within three minutes of it answering again.
type setback struct {
	err   error
	rests bool
}

// Sweeper finishes what requests could not.
type Sweeper struct {
	revoker *Revoker
	logger  hclog.Logger

	failing map[string]setback // by account; losing it only costs time
	failure atomic.Value
}

// NewSweeper returns a mount's Sweeper.
func NewSweeper(revoker *Revoker, logger hclog.Logger) *Sweeper {
	return &Sweeper{revoker: revoker, logger: logger}
}

// Failure says why clean-ups are failing, if they are.
func (s *Sweeper) Failure() string {
	text, _ := s.failure.Load().(string)
	return text
}

// Sweep finds and deletes tokens whose reply was lost or whose lease has ended,
// and repeats failed revocations. With nothing owed it reads no storage and
// calls nothing. One runs at a time.
func (s *Sweeper) Sweep(ctx context.Context) {
	// A large ledger is loaded over several sweeps, each doing what it knows of.
	loading, cancel := context.WithTimeout(ctx, SweepBudget/4)
	defer cancel()
	failure := ""
	if err := s.revoker.ledger.ReadAll(loading); err != nil && loading.Err() == nil {
		failure = err.Error()
	}

	var healthy, doubtful []ledger.Summary
	failing := map[string]setback{}
	for _, r := range s.revoker.ledger.OwedNow() {
		last, failed := s.failing[r.Account()]
		if !failed {
			healthy = append(healthy, r)
			continue
		}
		failing[r.Account()] = setback{err: last.err}
		if !last.rests {
			doubtful = append(doubtful, r)
		}
	}
	cleanUp := func(record ledger.Summary) error { return s.cleanUp(ctx, record) }
	for account, err := range s.revoker.byAccount(ctx, append(healthy, doubtful...), cleanUp) {
		_, again := failing[account]
		failing[account] = setback{err: err, rests: again}
		if err == nil {
			delete(failing, account)
		}
	}
	s.failing = failing
	if len(failing) > 0 {
		account := slices.Min(slices.Collect(maps.Keys(failing)))
		failure = fmt.Sprintf("in %s; in %s: %s", plain.Count(len(failing), "account"), account, failing[account].err)
	}

	if before := s.Failure(); before == "" && failure != "" {
		s.logger.Warn("clean-ups at Keepit are failing and are tried again until they succeed; see status",
			"error", failure)
	} else if before != "" && failure == "" {
		s.logger.Info("clean-ups at Keepit succeed again")
	}
	s.failure.Store(failure)
}

// cleanUp leaves the records of a root's replacement until storage has surely settled which root it keeps.
func (s *Sweeper) cleanUp(ctx context.Context, record ledger.Summary) error {
	if time.Now().Before(record.KeepUntil()) {
		return nil
	}
	if !record.KeepUntil().IsZero() {
		s.revoker.conns.Invalidate()
	}
	return s.revoker.deleteTokenAndRecord(ctx, record.Target())
}
