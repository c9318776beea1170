package rotation

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/store"
)

type Status struct {
	Last, Next time.Time
	Err        string
}

// Status says how the root's rotation stands.
func (o *Root) Status(cfg *store.Config) Status {
	return rotationStatusOf(cfg.ManagedPassword, nextRootRotation(cfg), o.failures.Run())
}

func rotationStatusOf(password store.ManagedPassword, next time.Time, run pace.Run) Status {
	s := Status{Last: password.LastRotation, Next: next, Err: run.Text()}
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

func (s *Statics) Statuses(ctx context.Context) (map[string]Status, error) {
	names, err := s.roles.Names(ctx)
	statuses := make(map[string]Status, len(names))
	for _, name := range names {
		if r, err := s.roles.Find(ctx, name); err != nil {
			statuses[name] = Status{Err: err.Error()}
		} else if r != nil {
			statuses[name] = rotationStatusOf(r.ManagedPassword, NextOfStatic(r), s.states.of(name).rotations.Run())
		}
	}
	return statuses, err
}
