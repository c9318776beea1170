package rotation

import (
	"cmp"
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	// expiryCheckEvery is how often Keepit is asked for the expiry of a static
	// role's token, or of a root that has a timetable.
	expiryCheckEvery = 24 * time.Hour
	// shortestRenewalPause is the least time between two attempts to renew a root that is about to expire.
	shortestRenewalPause = 5 * time.Minute
	// rejectionWatch is how long the background goes on trying a root that Keepit has begun to reject.
	rejectionWatch = time.Hour
)

// nextRootRotation returns when the root is due, or the zero time for never.
func nextRootRotation(c *store.Config) time.Time {
	if !c.IsRunning() {
		return time.Time{}
	}
	due := c.Due(c.Since(), time.Now())
	// A root that expires is renewed early, whatever its window, so that there is time to see a failure and mend it.
	if early := renewalTime(c); !early.IsZero() && !c.Root.Unrenewable && early.Before(due) {
		return early
	}
	return due
}

// renewalTime returns when two thirds of the root's life are over, or the zero
// time if a new root would live no longer.
func renewalTime(c *store.Config) time.Time {
	end := c.Root.ExpiresAt
	if end.IsZero() || c.Root.EndsWithOwner {
		return time.Time{}
	}
	life := end.Sub(cmp.Or(c.Root.CreatedAt, c.Since()))
	return end.Add(-life / 3)
}

// needsRenewal reports whether the root is an API token in the last third of its life, with a running timetable.
func needsRenewal(c *store.Config) bool {
	return c.IsRunning() && c.Root.Kind != store.RootLogin && instant.HasPassed(renewalTime(c))
}

// needsCheck reports whether it is time to look the root up again. What ruled a
// renewal out may have passed, so that is tried ever more often as the expiry nears.
func needsCheck(c *store.Config) bool {
	every := expiryCheckEvery
	if needsRenewal(c) {
		every = min(every, max(time.Until(c.Root.ExpiresAt)/3, shortestRenewalPause))
	}
	return !c.IsManual() && time.Since(c.Root.CheckedAt) > every
}

// isRootDue reports whether the timetable or an unfinished change calls for a rotation now.
func isRootDue(c *store.Config) bool {
	return stateOf(c.ManagedPassword).IsUnfinished() || instant.HasPassed(nextRootRotation(c))
}

// WarnOfExpiry warns of a root that will expire with nothing to renew it.
func WarnOfExpiry(c *store.Config, w *problem.Warnings) {
	at := instant.Format(c.Root.ExpiresAt)
	switch {
	case at == "":
	case c.Root.EndsWithOwner:
		w.Warnf("the user that owns the root credential expires at %s, and the credential may end with it; "+
			"rotation cannot renew it, so write new credentials to config before then", at)
	case c.Root.Kind == store.RootLogin || c.Root.Unrenewable:
		w.Warnf("the root credential expires at %s and rotation cannot renew it on this account; "+
			"write new credentials to config before then", at)
	case !c.IsRunning():
		w.Warnf("the root credential expires at %s and nothing will renew it; "+
			"set rotation_period or rotation_schedule, and leave disable_automated_rotation off", at)
	}
}

// RotateIfDue rotates the root by its timetable. It also finishes a rotation
// that was cut short, whether or not the mount has a timetable.
func (o *Root) RotateIfDue(ctx context.Context) {
	o.retryRejected(ctx)
	if o.failures.isBackingOff(o.contactNow(ctx)) {
		return
	}
	// The error is dropped, as every request reports a config that cannot be read.
	conn, done, _ := o.conns.BeginChange(ctx)
	defer done()
	if conn == nil || mayRotate(conn) != nil {
		return
	}
	started := o.beginAttempt(ctx)
	switch {
	case isRootDue(&conn.Config):
		_, err := o.rotate(ctx, conn, causeOfDue(conn.ManagedPassword), new(problem.Warnings))
		o.noteOutcome(ctx, err, started)
	case needsCheck(&conn.Config):
		o.noteOutcome(ctx, o.checkExpiry(ctx, conn), started)
	}
}

// retryRejected finds out whether Keepit accepts a rejected root again, so that the metrics
// of an idle mount do not report rejections that have ended. The guard paces the tries.
// They stop after a while, as a root that is really dead may be a person's login.
func (o *Root) retryRejected(ctx context.Context) {
	conn, _ := o.conns.Find(ctx)
	if conn == nil || mayRotate(conn) != nil {
		return
	}
	guard := o.conns.Guard(conn.Host, conn.Username)
	if rejections := guard.Rejections(); rejections.Count > 0 && time.Since(rejections.First) < rejectionWatch {
		_, _ = guard.Find(ctx, conn.Client, time.Now(), conn.Candidates()...) // The guard keeps the outcome.
	}
}

// checkExpiry keeps the root's stored expiry current, and replaces a root that needs renewal if it can.
func (o *Root) checkExpiry(ctx context.Context, conn *connection.Conn) error {
	renew := needsRenewal(&conn.Config)
	root, err := o.refresh(ctx, conn)
	if err != nil || !renew {
		return err
	}
	done, err := o.replace(ctx, root)
	if isRuledOut(err) {
		return nil // status warns of the expiry.
	}
	if err == nil {
		o.announce(ctx, done, causeRenewal)
		o.warnOfChangedLife(root, done, new(problem.Warnings))
	}
	return err
}
