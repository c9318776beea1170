package rotation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/signin"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// How soon a consumer should look again for a password that has no due time, and for one that is overdue.
const manualTTL, overdueTTL = 5 * time.Minute, 10 * time.Second

// TTLOfStatic returns how long a consumer may keep a static role's password.
// It is never 0, on which one that comes back at its ttl would spin.
func TTLOfStatic(r *store.StaticRole) time.Duration {
	ttl := manualTTL
	if next := nextOfStatic(r); instant.HasPassed(next) {
		ttl = overdueTTL
	} else if !next.IsZero() {
		ttl = time.Until(next)
	}
	if left := time.Until(r.ExpiresAt); left > 0 {
		ttl = min(ttl, left)
	}
	return max(ttl, time.Second)
}

// Working returns a static role whose password Keepit accepts. A role
// that is due is rotated first, so that a consumer which comes back at its ttl
// gets the next password and not one that is about to end.
func (s *Statics) Working(ctx context.Context, name string, w *problem.Warnings) (working *store.StaticRole, err error) {
	arrived := time.Now()
	err = s.with(ctx, name, func(r *store.StaticRole) error {
		working = r
		conn, err := s.connectionFor(ctx, r)
		if err != nil {
			return err
		}
		if err := conn.CheckSite(s.site); err != nil && r.Password != "" {
			w.Warnf("this is the stored password, which the original may since have changed: %s", err)
			return nil
		} else if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, conn.Timeout()+connection.SideQuestion)
		defer cancel()

		if err := s.checkAlive(ctx, conn, r, arrived); err != nil {
			return err
		}
		var overdue error
		if instant.HasPassed(nextOfStatic(r)) {
			rotating, cancel := context.WithTimeout(ctx, conn.Timeout())
			defer cancel()
			if overdue = s.rotateUnlessFailing(rotating, r, w); overdue == nil {
				return nil
			}
			// After a failed write, only storage knows what it holds.
			if working, err = s.roles.Find(ctx, name); working == nil {
				return errors.Join(overdue, err)
			}
		}
		if err := s.ensureWorks(ctx, conn, working, arrived, w); err != nil {
			return err
		}
		if overdue != nil && instant.HasPassed(nextOfStatic(working)) {
			w.Warnf("the rotation is overdue, so this password may change at any moment: %s", overdue)
		}
		return nil
	})
	return working, err
}

// rotateUnlessFailing keeps readers to the pace of the back-off.
func (s *Statics) rotateUnlessFailing(ctx context.Context, r *store.StaticRole, w *problem.Warnings) error {
	if run := s.memoryOf(r.Name).failures.Run(); run.BackingOff() {
		return run.Err
	}
	return s.rotate(ctx, r, nil, w)
}

// ensureWorks tries the stored password, and rotates if Keepit rejects it: a
// change has then landed unseen, or someone has changed it at Keepit.
func (s *Statics) ensureWorks(ctx context.Context, conn *connection.Conn, r *store.StaticRole, arrived time.Time, w *problem.Warnings) error {
	unfinished := stateOf(r.ManagedPassword).IsUnfinished()
	switch answer, err := s.tryPasswords(conn, r, arrived); {
	case err == nil && answer.Password == r.Password:
		return nil
	case err == nil:
		return s.rotate(ctx, r, nil, w)
	case !keepitapi.IsRejection(err) && unfinished:
		return fmt.Errorf("a rotation is unfinished, and it is unknown which password Keepit has: %w", err)
	case !keepitapi.IsRejection(err):
		w.Warnf("this is the last password that Keepit accepted, but it could not be checked just now: %s", err)
		return nil
	case !r.IsRunning() && !unfinished:
		return problem.Upstreamf("Keepit rejects the stored password, and the role rotates only when it is told to; write to rotate-role/%s", r.Name)
	}
	if err := s.rotateUnlessFailing(ctx, r, w); err != nil {
		return fmt.Errorf("no stored password works at Keepit, and %w", err)
	}
	text := "the password had been changed at Keepit, and is taken back by a rotation"
	if conn.Site == "" {
		text += "; a likely cause is another copy of the mount, such as a restored snapshot, which site in config guards against"
	}
	s.warn(w, text, "name", r.Name)
	return nil
}

// tryPasswords shares one sign-in among the readers that were waiting when it began.
func (s *Statics) tryPasswords(conn *connection.Conn, r *store.StaticRole, arrived time.Time) (signin.Answer, error) {
	// One reader who gives up must not spoil the answer for the others.
	ctx, cancel := s.conns.Detach(connection.SideQuestion)
	defer cancel()
	return s.conns.Guard(r.Host, r.Username).Find(ctx, conn.Client.Once(), arrived, r.Candidates()...)
}
