package rotation

import (
	"cmp"
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/store"
)

// Status says how the rotation of one secret stands.
type Status struct {
	Last, Next, ExpiresAt time.Time
	Err                   string
	// Failures counts those in a row.
	Failures int
	Paused   bool
}

// Status says how the root's rotation stands.
func (o *Root) Status(cfg *store.Config) Status {
	return Status{Last: cfg.LastRotation, Next: nextRootRotation(cfg), ExpiresAt: cfg.Root.ExpiresAt, Paused: cfg.Paused}.with(cfg.ManagedPassword, o.failures.Run())
}

func (s Status) with(password store.ManagedPassword, run pace.Run) Status {
	s.Err, s.Failures = run.Text(), run.Count
	if stateOf(password).IsUnfinished() {
		s.Next, s.Err = time.Now(), cmp.Or(s.Err, "a change of password is unfinished")
	}
	if !s.Next.IsZero() && run.RetryAt.After(s.Next) {
		s.Next = run.RetryAt
	}
	return s
}

// Statuses says how each static role's rotation stands.
func (s *Statics) Statuses(ctx context.Context) (map[string]Status, error) {
	names, err := s.roles.Names(ctx)
	statuses := make(map[string]Status, len(names))
	for _, name := range names {
		if r, err := s.roles.Find(ctx, name); err != nil {
			statuses[name] = Status{Err: err.Error()}
		} else if r != nil {
			statuses[name] = Status{Last: r.Since(), Next: nextOfStatic(r), ExpiresAt: r.ExpiresAt, Paused: r.Paused}.with(r.ManagedPassword, s.memoryOf(name).failures.Run())
		}
	}
	return statuses, err
}
