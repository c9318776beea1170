package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/signin"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// Working returns a static role whose password Keepit accepts.
func (s *Statics) Working(ctx context.Context, name string, w *problem.Warnings) (*store.StaticRole, error) {
	var working *store.StaticRole
	arrived := time.Now()
	err := s.withRole(ctx, name, func(r *store.StaticRole) error {
		working = r
		conn, err := s.connectionFor(ctx, r)
		if err != nil {
			return err
		}
		if err := conn.Client.Closed(); err != nil && r.Password != "" {
			w.Warnf("this is the stored password, which the original may since have changed: %s", err)
			return nil
		}
		return s.makeWork(ctx, conn, r, arrived, w)
	})
	return working, err
}

// makeWork rotates a role whose password someone has changed at Keepit. It also
// rotates one that is due, so that a consumer which comes back at its ttl gets
// the next password and not one that is about to end. Readers keep to the back-off.
func (s *Statics) makeWork(
	ctx context.Context, conn *connection.Conn, r *store.StaticRole, arrived time.Time, w *problem.Warnings,
) error {
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	m := s.memoryOf(r.Name)
	answer, err := s.tryPasswords(conn, r, arrived)
	// Someone may have lengthened the token's life at Keepit.
	if instant.HasPassed(r.ExpiresAt) && (len(answer.Rejected) > 0 || (err == nil && m.listedAt.Before(r.ExpiresAt))) {
		_ = s.refreshExpiry(ctx, r) // Without a listing, the stored end stands.
	}
	if err != nil && instant.HasPassed(r.ExpiresAt) {
		return problem.Invalidf("the token of static role %q expired at %s; make a new one at Keepit, "+
			"then delete the static role and create it again", r.Name, instant.Format(r.ExpiresAt))
	}

	changed := keepitapi.IsRejection(err) && r.IsRunning() && !stateOf(r.ManagedPassword).IsUnfinished()
	if (changed || isStaticDue(r)) && !m.failures.Run().BackingOff() {
		failure := s.rotate(ctx, r, nil, w)
		if failure == nil {
			if changed {
				s.warn(w, takenBack(conn), "name", r.Name)
			}
			return nil
		}
		// After a failed write, only storage knows what it holds.
		stored, unread := s.roles.Find(context.WithoutCancel(ctx), r.Name)
		if stored == nil {
			return errors.Join(failure, unread)
		}
		*r = *stored
		answer, err = s.tryPasswords(conn, r, time.Now())
	}

	failure := m.failures.Run().Text()
	switch {
	case err == nil:
		r.Password = answer.Password
	case keepitapi.IsRejection(err):
		return problem.Upstreamf("no stored password works at Keepit (%s); write to rotate-role/%s",
			cmp.Or(failure, "the role rotates only when it is told to"), r.Name)
	case stateOf(r.ManagedPassword).IsUnfinished():
		return fmt.Errorf("a rotation is unfinished, and it is unknown which password Keepit has: %w", err)
	default:
		w.Warnf("this is the last password that Keepit accepted, but it could not be checked just now: %s", err)
	}
	if isStaticDue(r) {
		w.Warnf("the rotation is overdue, so this password may change at any moment: %s", failure)
	}
	return nil
}

func takenBack(conn *connection.Conn) string {
	const text = "the password had been changed at Keepit, and is taken back by a rotation"
	if conn.Site != "" {
		return text
	}
	return text + "; a likely cause is another copy of the mount, " +
		"such as a restored snapshot, which site in config guards against"
}

// tryPasswords shares one sign-in among the readers that were waiting when it began.
func (s *Statics) tryPasswords(conn *connection.Conn, r *store.StaticRole, arrived time.Time) (signin.Answer, error) {
	// One reader who gives up must not spoil the answer for the others.
	ctx, cancel := s.conns.Detach(connection.SideQuestion)
	defer cancel()
	return s.conns.Guard(r.Host, r.Username).Find(ctx, conn.Client.Once(), arrived, r.Candidates()...)
}
