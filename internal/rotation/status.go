package rotation

import (
	"cmp"
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/store"
)

// Status says how the rotation of one secret stands.
type Status struct {
	Last      time.Time
	Next      time.Time
	ExpiresAt time.Time
	Err       string
	// Failures counts the attempts in a row that have failed.
	Failures int
	Paused   bool
}

// Status says how the root's rotation stands.
func (o *Root) Status(cfg *store.Config) Status {
	status := Status{
		Last:      cfg.LastRotation,
		Next:      nextRootRotation(cfg),
		ExpiresAt: cfg.Root.ExpiresAt,
		Paused:    cfg.Paused,
	}
	return status.withTrouble(cfg.ManagedPassword, o.failures.Run())
}

// Statuses says how each static role's rotation stands.
func (s *Statics) Statuses(ctx context.Context) (map[string]Status, error) {
	names, err := s.roles.Names(ctx)
	statuses := make(map[string]Status, len(names))
	for _, name := range names {
		r, err := s.roles.Find(ctx, name)
		if err != nil {
			statuses[name] = Status{Err: err.Error()}
		} else if r != nil {
			statuses[name] = s.statusOf(r)
		}
	}
	return statuses, err
}

func (s *Statics) statusOf(r *store.StaticRole) Status {
	status := Status{Last: r.Since(), Next: nextStaticRotation(r), ExpiresAt: r.ExpiresAt, Paused: r.Paused}
	return status.withTrouble(r.ManagedPassword, s.memoryOf(r.Name).failures.Run())
}

// withTrouble adds an unfinished change and failed attempts, both of which move the next rotation.
func (s Status) withTrouble(password store.ManagedPassword, run pace.Run) Status {
	s.Err = run.Text()
	s.Failures = run.Count
	if stateOf(password).IsUnfinished() {
		s.Next = time.Now()
		s.Err = cmp.Or(s.Err, "a change of password is unfinished")
	}
	if !s.Next.IsZero() && run.RetryAt.After(s.Next) {
		s.Next = run.RetryAt
	}
	return s
}
