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

// Working returns a static role whose password Keepit accepts.
func (s *Statics) Working(ctx context.Context, name string, w *problem.Warnings) (working *store.StaticRole, err error) {
	arrived := time.Now()
	err = s.with(ctx, name, func(r *store.StaticRole) error {
		conn, err := s.connectionFor(ctx, r)
		if working = r; err != nil {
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
func (s *Statics) makeWork(ctx context.Context, conn *connection.Conn, r *store.StaticRole, arrived time.Time, w *problem.Warnings) error {
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	m := s.memoryOf(r.Name)
	answer, err := s.tryPasswords(conn, r, arrived)
	// Someone may have lengthened the token's life at Keepit.
	if instant.HasPassed(r.ExpiresAt) && (len(answer.Rejected) > 0 || (err == nil && m.listedAt.Before(r.ExpiresAt))) {
		_ = s.refreshEnd(ctx, r) // Without a listing, the stored end stands.
	}
	if err != nil && instant.HasPassed(r.ExpiresAt) {
		return problem.Invalidf("the token of static role %q expired at %s; make a new one at Keepit, then delete the static role and create it again", r.Name, instant.Format(r.ExpiresAt))
	}

	changed := keepitapi.IsRejection(err) && r.IsRunning() && !stateOf(r.ManagedPassword).IsUnfinished()
	if (changed || instant.HasPassed(nextOfStatic(r))) && !m.failures.Run().BackingOff() {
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
		return problem.Upstreamf("no stored password works at Keepit (%s); write to rotate-role/%s", cmp.Or(failure, "the role rotates only when it is told to"), r.Name)
	case stateOf(r.ManagedPassword).IsUnfinished():
		return fmt.Errorf("a rotation is unfinished, and it is unknown which password Keepit has: %w", err)
	default:
		w.Warnf("this is the last password that Keepit accepted, but it could not be checked just now: %s", err)
	}
	if instant.HasPassed(nextOfStatic(r)) {
		w.Warnf("the rotation is overdue, so this password may change at any moment: %s", failure)
	}
	return nil
}

func takenBack(conn *connection.Conn) string {
	const text = "the password had been changed at Keepit, and is taken back by a rotation"
	if conn.Site != "" {
		return text
	}
	return text + "; a likely cause is another copy of the mount, such as a restored snapshot, which site in config guards against"
}

// tryPasswords shares one sign-in among the readers that were waiting when it began.
func (s *Statics) tryPasswords(conn *connection.Conn, r *store.StaticRole, arrived time.Time) (signin.Answer, error) {
	// One reader who gives up must not spoil the answer for the others.
	ctx, cancel := s.conns.Detach(connection.SideQuestion)
	defer cancel()
	return s.conns.Guard(r.Host, r.Username).Find(ctx, conn.Client.Once(), arrived, r.Candidates()...)
}

// A static token keeps its own expiry, which Vault only watches.

// ExpiryNotice is how long before a token's end status warns of it.
const ExpiryNotice = 14 * 24 * time.Hour

// noteEnd takes the token's expiry from a listing that has it, and reports whether that is news.
func (s *Statics) noteEnd(r *store.StaticRole, list *keepitapi.Listing) (changed bool) {
	m, before := s.memoryOf(r.Name), r.ExpiresAt
	m.listedAt, m.lookAt = time.Now(), time.Now().Add(expiryCheckEvery)
	r.ExpiresAt = list.FirstEnd(list.Tokens[r.Username]).Truncate(time.Second)
	return !r.ExpiresAt.Equal(before)
}

// refreshEnd stores the expiry that Keepit lists now. The caller holds the role's lock.
func (s *Statics) refreshEnd(ctx context.Context, r *store.StaticRole) error {
	conn, err := s.connectionFor(ctx, r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	s.memoryOf(r.Name).lookAt = time.Now().Add(time.Hour) // If this fails.
	list, _, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	if err == nil && s.noteEnd(r, list) {
		return s.roles.Put(ctx, r)
	}
	return err
}

func warnOfEnd(r *store.StaticRole, w *problem.Warnings) {
	switch at, next := instant.Format(r.ExpiresAt), nextOfStatic(r); {
	case at == "":
	case instant.HasPassed(r.ExpiresAt):
		w.Warnf("the token expired at %s", at)
	case next.After(r.ExpiresAt):
		w.Warnf("the token expires at %s, before its next rotation, and no rotation lengthens its life", at)
	default:
		w.Warnf("the token expires at %s, and no rotation lengthens its life", at)
	}
}
