package rotation

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	// manualTTL is how soon a consumer should read a password again that has no due time.
	manualTTL = 5 * time.Minute
	// overdueTTL is how soon it should read one again whose rotation is overdue.
	overdueTTL = 10 * time.Second
)

// nextStaticRotation is now while a change of password is unfinished, and the zero time for never.
func nextStaticRotation(r *store.StaticRole) time.Time {
	switch {
	case stateOf(r.ManagedPassword).IsUnfinished():
		return time.Now()
	case r.Paused:
		return time.Time{}
	}
	return r.Due(r.LastRotation, time.Now())
}

func isStaticDue(r *store.StaticRole) bool { return instant.HasPassed(nextStaticRotation(r)) }

// TTLOfStatic returns how long a consumer may keep a static role's password.
// It is never 0, as a consumer that comes back after its ttl would then spin.
func TTLOfStatic(r *store.StaticRole) time.Duration {
	ttl := manualTTL
	if next := nextStaticRotation(r); instant.HasPassed(next) {
		ttl = overdueTTL
	} else if !next.IsZero() {
		ttl = time.Until(next)
	}
	if left := time.Until(r.ExpiresAt); left > 0 {
		ttl = min(ttl, left)
	}
	return max(ttl, time.Second)
}

// RotateDue rotates the static roles that are due, and keeps the others' expiry current.
func (s *Statics) RotateDue(ctx context.Context) {
	names, err := s.roles.Names(ctx)
	if err != nil {
		s.logger.Warn("static roles are not rotated this minute", "error", err)
	}
	if len(names) == 0 {
		return
	}
	conn, _ := s.conns.Find(ctx)
	if conn == nil || mayRotate(conn) != nil {
		return // status says why nothing is rotated.
	}
	s.sortLongestOverdueFirst(ctx, names)
	pace.Each(ctx, conn.Client.Limiter(), names, func(name string) {
		// The error is dropped, as each failure is logged once and shows in status.
		_ = s.withRole(ctx, name, func(r *store.StaticRole) error {
			m := s.memoryOf(name)
			due := isStaticDue(r)
			switch {
			case due && !m.failures.isBackingOff(s.contactNow(ctx)):
				return s.rotateInBackground(conn, r)
			case !due && time.Now().After(m.nextListing):
				return s.refreshExpiry(ctx, r)
			}
			return nil
		})
	})
}

// rotateInBackground gives a rotation time of its own. If the job's time cut it off after
// its update, readers would not know the password, and finishing it would take more calls.
func (s *Statics) rotateInBackground(conn *connection.Conn, r *store.StaticRole) error {
	// An unfinished change needs one sign-in more than a new one.
	const mostCalls = callsOfARotation + 1
	const forEach = 20 * time.Second
	ctx, cancel := s.conns.Detach(mostCalls * conn.Patience(forEach))
	defer cancel()
	due := staticRotation{cause: causeOfDue(r.ManagedPassword), warnings: new(problem.Warnings)}
	return s.rotate(pace.WithPriority(ctx, pace.Background), r, due)
}

// sortLongestOverdueFirst counts the windows that a role has missed, so that no role misses every window.
func (s *Statics) sortLongestOverdueFirst(ctx context.Context, names []string) {
	dueAt := map[string]time.Time{}
	for _, name := range names {
		dueAt[name] = time.Now()
		// A role that cannot be read shows in status, like one that cannot be rotated.
		if r, _ := s.roles.Find(ctx, name); r != nil && r.IsRunning() && isStaticDue(r) {
			dueAt[name] = r.Due(r.LastRotation, time.Time{})
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return dueAt[a].Compare(dueAt[b]) })
}
