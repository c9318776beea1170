package rotation

import (
	"cmp"
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// expiryCheckEvery is how often the expiry of a root that rotates, or of a
// static token, is looked up again.
const expiryCheckEvery = 24 * time.Hour

var rotationBackOff = pace.BackOff{First: 50 * time.Second, Longest: 15 * time.Minute}

// nextRootRotation returns when the root is due, or the zero time for never.
func nextRootRotation(c *store.Config) time.Time {
	if !c.IsRunning() {
		return time.Time{}
	}
	due := c.Due(c.Since(), time.Now())
	// The last third of its life leaves time for failures to be seen and mended. No window holds that up.
	if early := lastThird(c); !early.IsZero() && !c.Root.Unrenewable && early.Before(due) {
		return early
	}
	return due
}

// lastThird returns when two thirds of the root's life are over, or the zero time if a new root would live no longer.
func lastThird(c *store.Config) time.Time {
	end := c.Root.ExpiresAt
	if end.IsZero() || c.Root.EndsWithOwner {
		return time.Time{}
	}
	return end.Add(-end.Sub(cmp.Or(c.Root.CreatedAt, c.Since())) / 3)
}

// WarnOfExpiry warns of a root that will expire with nothing to renew it.
func WarnOfExpiry(c *store.Config, w *problem.Warnings) {
	switch at := instant.Format(c.Root.ExpiresAt); {
	case at == "":
	case c.Root.EndsWithOwner:
		w.Warnf("the user that owns the root expires at %s, and the root may end with it; rotation cannot renew it, so write new credentials to config before then", at)
	case c.Root.Kind == store.RootLogin || c.Root.Unrenewable:
		w.Warnf("the root expires at %s and rotation cannot renew it on this account; write new credentials to config before then", at)
	case !c.IsRunning():
		w.Warnf("the root expires at %s and nothing will renew it; set rotation_period or rotation_schedule, and leave disable_automated_rotation off", at)
	}
}

// RotateIfDue also finishes a rotation that was cut short, whether or not
// the mount has a timetable.
func (o *Root) RotateIfDue(ctx context.Context) {
	if o.failures.Run().BackingOff() {
		return
	}
	conn, done, _ := o.conns.BeginChange(ctx)
	defer done() // Every request reports a config that cannot be read.
	if conn == nil || mayRotate(conn) != nil {
		return
	}
	// What ruled a replacement out may have passed, so it is tried ever more often as the end nears.
	renew, lookEvery := conn.IsRunning() && conn.Root.Kind != store.RootLogin && instant.HasPassed(lastThird(&conn.Config)), expiryCheckEvery
	if renew {
		lookEvery = min(lookEvery, max(time.Until(conn.Root.ExpiresAt)/3, 5*time.Minute))
	}
	switch started := time.Now(); {
	case stateOf(conn.ManagedPassword).IsUnfinished() || instant.HasPassed(nextRootRotation(&conn.Config)):
		_, err := o.rotate(ctx, conn, new(problem.Warnings))
		o.noteOutcome(err, started)
	case !conn.IsManual() && time.Since(conn.Root.CheckedAt) > lookEvery:
		o.noteOutcome(o.lookAgain(ctx, conn, renew), started)
	}
}

// lookAgain keeps the root's expiry current. With renew, it replaces the root if it can.
func (o *Root) lookAgain(ctx context.Context, conn *connection.Conn, renew bool) error {
	conn, list, root, err := o.refresh(ctx, conn)
	if err == nil && renew {
		if _, err = o.replace(ctx, conn, list, root); isRuledOut(err) {
			return nil // status warns of the expiry.
		}
	}
	return err
}

func (o *Root) noteOutcome(err error, started time.Time) {
	if err == nil {
		o.failures.Clear()
	} else if o.failures.Add(err, started, rotationBackOff) == 1 {
		o.logger.Error("the root could not be rotated; see status", "error", err)
	}
}
