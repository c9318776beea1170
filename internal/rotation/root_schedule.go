package rotation

import (
	"context"
	"time"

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
	since := secretSince(c)
	due := c.Due(since, time.Now())
	if root := c.Root; !root.ExpiresAt.IsZero() && !root.Unrenewable {
		born := root.CreatedAt
		if born.IsZero() {
			born = since
		}
		// The last third of its life leaves time for failures to be seen and mended. No window holds that up.
		if early := root.ExpiresAt.Add(-root.ExpiresAt.Sub(born) / 3); early.Before(due) {
			return early
		}
	}
	return due
}

// secretSince returns when the root got its present secret.
func secretSince(c *store.Config) time.Time {
	if c.LastRotation.After(c.WrittenAt) {
		return c.LastRotation
	}
	return c.WrittenAt
}

// WarnOfExpiry warns of a root that will expire with nothing to renew it.
func WarnOfExpiry(c *store.Config, w *problem.Warnings) {
	switch at := instant.Format(c.Root.ExpiresAt); {
	case at == "":
	case c.Root.Kind == store.RootLogin || c.Root.Unrenewable:
		w.Warnf("the root expires at %s and rotation cannot renew it on this account; write new credentials to config before then", at)
	case c.IsManual():
		w.Warnf("the root expires at %s and nothing will renew it; set rotation_period or rotation_schedule", at)
	}
}

// RotateIfDue also finishes a rotation that was cut short, whether or not
// the mount has a timetable.
func (o *Root) RotateIfDue(ctx context.Context) {
	if o.failures.Run().BackingOff() {
		return
	}
	done, err := o.conns.BeginChange(ctx)
	if err != nil {
		return
	}
	defer done()
	conn, _ := o.conns.Find(ctx) // Every request reports a config that cannot be read.
	switch {
	case conn == nil, conn.Teardown != "":
	case conn.Pending != "" || instant.HasPassed(nextRootRotation(&conn.Config)):
		_, _ = o.rotate(ctx, conn) // It logs its failure, and status shows it.
	case !conn.IsManual() && time.Since(conn.Root.CheckedAt) > expiryCheckEvery:
		started := time.Now()
		_, _, err := o.refresh(ctx, conn)
		o.noteOutcome(err, started)
	}
}

func (o *Root) noteOutcome(err error, started time.Time) {
	if err == nil {
		o.failures.Clear()
	} else if o.failures.Add(err, started, rotationBackOff) == 1 {
		o.logger.Error("the root could not be rotated; see status", "error", err)
	}
}
