package revocation

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// SweepBudget is how long a sweep begins work on tokens. It leaves the next one its turn.
const SweepBudget = 55 * time.Second

// Sweeper finishes what requests could not.
type Sweeper struct {
	revoker *Revoker
	logger  hclog.Logger
	// logged is set while the last line in the log says that clean-ups fail.
	logged bool

	mu sync.Mutex
	// unloaded is why the ledger could not be read.
	unloaded error
	backOff  backOff
}

// NewSweeper returns a mount's Sweeper.
func NewSweeper(revoker *Revoker, logger hclog.Logger) *Sweeper {
	return &Sweeper{revoker: revoker, logger: logger, backOff: newBackOff()}
}

// Failure says why clean-ups are failing, if they are. It leaves out the
// failure of a token that has since been deleted, as by Vault's own retry.
func (s *Sweeper) Failure() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backOff.forgetSettled(s.revoker.ledger)
	if err := cmp.Or(s.backOff.failure(), s.unloaded); err != nil {
		return err.Error()
	}
	return ""
}

// Sweep finds and deletes tokens whose reply was lost or whose lease has ended,
// and repeats failed revocations. With nothing owed it reads no storage and
// calls nothing. One runs at a time.
func (s *Sweeper) Sweep(ctx context.Context) {
	ctx = pace.WithPriority(ctx, pace.Background)
	started := time.Now()
	s.load(ctx)

	work := s.revoker.newBatch()
	s.mu.Lock()
	s.backOff.forgetSettled(s.revoker.ledger)
	due := s.backOff.due(append(s.revoker.ledger.OwedNow(), s.revoker.ledger.OutOfReachNow()...), started)
	work.wary = s.backOff.failure() != nil
	if s.backOff.outage != nil {
		work.failedAccounts = failuresToBrake
	}
	s.mu.Unlock()

	if len(due) > 0 {
		work.run(ctx, due, func(record ledger.Summary, how attempts) progress {
			p := s.cleanUp(ctx, record, how)
			s.mu.Lock()
			defer s.mu.Unlock()
			s.backOff.note(record, p, started)
			return p
		})
	}
	s.mu.Lock()
	s.backOff.noteOutage(work.outage)
	s.mu.Unlock()
	s.logChange()
}

// load reads a large ledger over several sweeps, each of which works on what it knows of.
func (s *Sweeper) load(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, SweepBudget/4)
	defer cancel()
	err := s.revoker.ledger.ReadAll(ctx)
	if ctx.Err() != nil {
		err = nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unloaded = err
}

// cleanUp finishes a token that it has begun even after the sweep's own time, or
// a token that takes three calls to a slow Keepit would never be deleted.
func (s *Sweeper) cleanUp(ctx context.Context, record ledger.Summary, how attempts) progress {
	// The record is from the replacement of a root, and only storage knows which root it kept.
	if !record.KeepUntil().IsZero() {
		s.revoker.conns.Invalidate()
	}
	ctx, cancel := s.revoker.detach(ctx)
	defer cancel()
	return s.revoker.revoke(ctx, record.Target(), how)
}

func (s *Sweeper) logChange() {
	failure := s.Failure()
	switch {
	case failure != "" && !s.logged:
		s.logger.Warn("clean-ups at Keepit are failing and are tried again until they succeed; see status",
			"error", failure)
	case failure == "" && s.logged:
		s.logger.Info("clean-ups at Keepit succeed again")
	}
	s.logged = failure != ""
}
