package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/signin"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// secondOpinionWait is the time between the two rejections after which a password
// counts as changed at Keepit. A disturbance that is shorter cannot cause both.
const secondOpinionWait = 10 * time.Second

// callsOfARotation are the listing, the update and the sign-in.
const callsOfARotation = 3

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
			w.Warnf("this is the stored password, which the original mount may since have changed: %s", err)
			return nil
		}
		read := &staticRead{Statics: s, conn: conn, role: r, guard: s.conns.Guard(r.Host, r.Username), warnings: w}
		return read.makeWork(ctx, arrived)
	})
	return working, err
}

// staticRead is one read of a static role's password. It holds the role's lock.
type staticRead struct {
	*Statics
	conn     *connection.Conn
	role     *store.StaticRole
	guard    *signin.Guard
	warnings *problem.Warnings
}

// makeWork rotates a role whose password someone has changed at Keepit. It also
// rotates one that is due, so that a consumer which comes back at its ttl gets
// the next password and not one that is about to end. Readers keep to the back-off.
func (s *staticRead) makeWork(ctx context.Context, arrived time.Time) error {
	r := s.role
	answer, isChanged, err := s.checkPassword(ctx, arrived)
	if s.hasExpired(ctx, answer, err) {
		return problem.Invalidf("the token of static role %q expired at %s; make a new one at Keepit, "+
			"then delete the static role and create it again", r.Name, instant.Format(r.ExpiresAt))
	}
	takesBack := isChanged && r.IsRunning()
	if (!takesBack && !isStaticDue(r)) || !s.mayRotateNow(ctx) {
		return s.judge(answer, err)
	}

	why := causeOfDue(r.ManagedPassword)
	if takesBack {
		why = causeChangedAtKeepit
	}
	failure := s.rotate(ctx, r, staticRotation{cause: why, warnings: s.warnings})
	if failure == nil {
		if takesBack {
			s.warn(s.warnings, takenBack(s.conn), "name", r.Name)
		}
		return nil
	}
	// After a failed write, only storage knows what it holds.
	stored, unread := s.roles.Find(context.WithoutCancel(ctx), r.Name)
	if stored == nil {
		return errors.Join(failure, unread)
	}
	*r = *stored
	return s.judge(s.tryPasswords(ctx, time.Now()))
}

// mayRotateNow leaves a rotation to the background if the read would end in the middle of it.
func (s *staticRead) mayRotateNow(ctx context.Context) bool {
	deadline, hasDeadline := ctx.Deadline()
	if hasDeadline && time.Until(deadline) <= callsOfARotation*s.conn.Client.UsualDelay() {
		return false
	}
	return !s.memoryOf(s.role.Name).failures.isBackingOff(s.contactOf(&s.conn.Config))
}

// checkPassword tries the stored passwords. It reports the password as changed at Keepit only after
// two real rejections that are secondOpinionWait apart, with the root accepted between them.
func (s *staticRead) checkPassword(ctx context.Context, arrived time.Time) (_ signin.Answer, isChanged bool, _ error) {
	isUnfinished := stateOf(s.role.ManagedPassword).IsUnfinished()
	isHeldBack := time.Now().Before(s.guard.NextTry(s.role.Password))
	if isUnfinished || isHeldBack || !s.guard.InDoubt() {
		answer, err := s.tryPasswords(ctx, arrived)
		if isUnfinished || !keepitapi.IsRejection(err) {
			return answer, false, err
		}
	}

	rejections := s.guard.Rejections()
	if !pace.Pause(ctx, time.Until(rejections.Last.Add(secondOpinionWait))) {
		return signin.Answer{}, false, keepitapi.NotAsked("sign in", "the request has no time left for a second try")
	}
	rootErr := s.checkRoot(ctx)
	if keepitapi.IsRejection(rootErr) || keepitapi.IsHeldBack(rootErr) {
		// Keepit may be rejecting everyone. The role's tries are kept for when that ends.
		return signin.Answer{}, false, rootErr
	}
	answer, err := s.tryPasswords(ctx, time.Now())
	return answer, keepitapi.IsRejection(err) && rootErr == nil, err
}

// checkRoot fails unless Keepit accepts the root, both to sign in and in the token's account.
func (s *staticRead) checkRoot(ctx context.Context) error {
	if _, err := s.conn.Client.Once().WhoAmI(ctx); err != nil {
		return err
	}
	_, err := s.conn.Listing(ctx, s.role.AccountID, time.Now())
	return err
}

// tryPasswords shares one sign-in among the readers that were waiting when it began.
func (s *staticRead) tryPasswords(request context.Context, arrived time.Time) (signin.Answer, error) {
	// A read can do without the answer only if there is one password, which Keepit has not rejected.
	limit := s.conn.Timeout()
	if !stateOf(s.role.ManagedPassword).IsUnfinished() && !s.guard.InDoubt() {
		limit = s.conn.Patience(connection.SideQuestion)
	}
	if deadline, ok := request.Deadline(); ok {
		limit = max(min(limit, time.Until(deadline)), connection.SideQuestion)
	}
	// One reader who gives up must not spoil the answer for the others.
	ctx, cancel := s.conns.Detach(limit)
	defer cancel()
	return s.guard.Find(pace.WithPatience(ctx, limit), s.conn.Client.Once(), arrived, s.role.Candidates()...)
}

// hasExpired reports whether the token has ended. answer and err are those of the sign-in.
func (s *staticRead) hasExpired(ctx context.Context, answer signin.Answer, err error) bool {
	r := s.role
	if !instant.HasPassed(r.ExpiresAt) {
		return false
	}
	// Someone may have lengthened the token's life at Keepit. Without a listing, the stored expiry stands.
	isListed := true
	if len(answer.Rejected) > 0 || (err == nil && s.memoryOf(r.Name).listedAt.Before(r.ExpiresAt)) {
		isListed = !errors.Is(s.refreshExpiry(ctx, r), connection.ErrNotListed)
	}
	// Keepit may remember a sign-in for longer than the token lives, so a listing counts for more.
	return instant.HasPassed(r.ExpiresAt) && (err != nil || !isListed)
}

// judge decides from the last sign-in whether the read gets a password, and which.
func (s *staticRead) judge(answer signin.Answer, err error) error {
	r := s.role
	failure := s.failuresOf(r, s.contactOf(&s.conn.Config))
	rejections := s.guard.Rejections().Count
	switch {
	case err == nil:
		r.Password = answer.Password
	case rejections > 1 && !r.IsRunning() && failure.Err == nil:
		return problem.Upstreamf("no stored password works at Keepit, and the role rotates only when it is told to; "+
			"write to rotate-role/%s (%s)", r.Name, err)
	case rejections > 1:
		return problem.Upstreamf("no stored password works at Keepit (%s); write to rotate-role/%s",
			cmp.Or(failure.Err, err), r.Name)
	case stateOf(r.ManagedPassword).IsUnfinished():
		return fmt.Errorf("a rotation is unfinished, and it is unknown which password Keepit has: %w", err)
	case rejections == 1:
		return fmt.Errorf("the stored password was rejected once, and is not confirmed yet; read again: %w", err)
	default:
		s.warnings.Warnf("this is the last password that Keepit accepted, but it could not be checked just now: %s",
			err)
	}
	switch {
	case isStaticDue(r):
		s.warnings.Warnf("the rotation is overdue, so this password may change at any moment: %s",
			cmp.Or(failure.Text(), "it is tried within a minute"))
	case errors.Is(failure.Err, connection.ErrNotListed):
		s.warnings.Warnf("this password may work only while Keepit remembers an earlier sign-in: %s", failure.Err)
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
