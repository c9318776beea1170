package ending

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

// SweepBudget ends a sweep before the next one is due.
const SweepBudget = 55 * time.Second

// sweepBackOff skips at most every second minute, so that a token is deleted
// within three minutes of its account answering again.
var sweepBackOff = pace.BackOff{First: 50 * time.Second, Longest: 110 * time.Second}

// Sweeper finishes what requests could not.
type Sweeper struct {
	ender  *Ender
	logger hclog.Logger

	// failing has the accounts in which the last clean-up failed. Losing it only costs time.
	failing map[string]*pace.Failures
	failure atomic.Value
}

// NewSweeper returns a mount's Sweeper.
func NewSweeper(ender *Ender, logger hclog.Logger) *Sweeper {
	return &Sweeper{ender: ender, logger: logger}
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
	started := time.Now()
	// A large ledger is loaded over several sweeps, each doing what it knows of.
	loading, cancel := context.WithTimeout(ctx, SweepBudget/4)
	defer cancel()
	failure := ""
	if err := s.ender.ledger.ReadAll(loading); err != nil && loading.Err() == nil {
		failure = err.Error()
	}

	owed, runs := s.ender.ledger.OwedNow(), map[string]*pace.Failures{}
	for _, r := range owed {
		if runs[r.Account()] = s.failing[r.Account()]; runs[r.Account()] == nil {
			runs[r.Account()] = &pace.Failures{}
		}
	}
	// Accounts that have not failed go first, and then those that have waited longest.
	due := slices.DeleteFunc(owed, func(r ledger.Summary) bool { return runs[r.Account()].Run().BackingOff() })
	slices.SortFunc(due, func(a, b ledger.Summary) int {
		return runs[a.Account()].Run().RetryAt.Compare(runs[b.Account()].Run().RetryAt)
	})
	for account, err := range s.ender.byAccount(ctx, due, func(r *store.Record) error { return s.end(ctx, r) }) {
		if err == nil {
			runs[account].Clear()
		} else {
			runs[account].Add(err, started, sweepBackOff)
		}
	}
	maps.DeleteFunc(runs, func(_ string, f *pace.Failures) bool { return f.Run().Count == 0 })
	if s.failing = runs; len(runs) > 0 {
		account := slices.Min(slices.Collect(maps.Keys(runs)))
		failure = fmt.Sprintf("in %s; in %s: %s", plain.Count(len(runs), "account"), account, runs[account].Run().Text())
	}

	if before := s.Failure(); before == "" && failure != "" {
		s.logger.Warn("clean-ups at Keepit are failing and are tried again until they succeed; see status", "error", failure)
	} else if before != "" && failure == "" {
		s.logger.Info("clean-ups at Keepit succeed again")
	}
	s.failure.Store(failure)
}

// end leaves the records of a root's replacement until storage has surely settled which root it keeps.
func (s *Sweeper) end(ctx context.Context, r *store.Record) error {
	if time.Now().Before(r.KeepUntil) {
		return nil
	}
	if !r.KeepUntil.IsZero() {
		s.ender.conns.Invalidate()
	}
	return s.ender.end(ctx, r)
}
