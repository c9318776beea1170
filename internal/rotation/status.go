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
	isRetried := isRootDue(cfg) || needsCheck(cfg)
	return status.withTrouble(cfg.ManagedPassword, o.failures.present(o.contactOf(cfg), isRetried))
}

// Statuses says how each static role's rotation stands.
func (s *Statics) Statuses(ctx context.Context) (map[string]Status, error) {
	names, err := s.roles.Names(ctx)
	statuses := make(map[string]Status, len(names))
	now := s.contactNow(ctx)
	for _, name := range names {
		r, err := s.roles.Find(ctx, name)
		if err != nil {
			statuses[name] = Status{Err: err.Error()}
		} else if r != nil {
			statuses[name] = s.statusOf(r, now)
		}
	}
	return statuses, err
}

func (s *Statics) statusOf(r *store.StaticRole, now contact) Status {
	status := Status{Last: r.Since(), Next: nextStaticRotation(r), ExpiresAt: r.ExpiresAt, Paused: r.Paused}
	return status.withTrouble(r.ManagedPassword, s.failuresOf(r, now))
}

// failuresOf returns the failed rotations of a static role that still say something of it.
func (s *Statics) failuresOf(r *store.StaticRole, now contact) pace.Run {
	isRetried := isStaticDue(r) || s.conns.Guard(r.Host, r.Username).InDoubt()
	return s.memoryOf(r.Name).failures.present(now, isRetried)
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
