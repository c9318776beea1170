package rotation

import (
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
}

// Status says how the root's rotation stands.
func (o *Root) Status(cfg *store.Config) Status {
	return rotationStatusOf(cfg.ManagedPassword, nextRootRotation(cfg), cfg.Root.ExpiresAt, o.failures.Run())
}

func rotationStatusOf(password store.ManagedPassword, next, expiresAt time.Time, run pace.Run) Status {
	s := Status{Last: password.LastRotation, Next: next, ExpiresAt: expiresAt, Err: run.Text(), Failures: run.Count}
	if password.Pending != "" {
		s.Next = time.Now()
		if s.Err == "" {
			s.Err = "a change of password is unfinished"
		}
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
			statuses[name] = rotationStatusOf(r.ManagedPassword, NextOfStatic(r), r.ExpiresAt, s.states.of(name).rotations.Run())
		}
	}
	return statuses, err
}
