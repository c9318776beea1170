package rotation

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// rootCheckEvery is how often a mount that rotates its root looks for a change
// of the root's expiry.
const rootCheckEvery = 24 * time.Hour

var rotationBackOff = pace.BackOff{First: 50 * time.Second, Longest: 15 * time.Minute}

// nextRootRotation returns when the root is due, or the zero time for never.
func nextRootRotation(c *store.Config) time.Time {
	if c.RotationPeriod.IsZero() {
		return time.Time{}
	}
	since := c.WrittenAt
	if c.LastRotation.After(since) {
		since = c.LastRotation
	}
	due := c.RotationPeriod.After(since)
	if root := c.Root; !root.ExpiresAt.IsZero() && !root.Unrenewable {
		born := root.CreatedAt
		if born.IsZero() {
			born = since
		}
		// The last third of its life leaves time for failures to be seen and mended.
		if early := root.ExpiresAt.Add(-root.ExpiresAt.Sub(born) / 3); early.Before(due) {
			return early
		}
	}
	return due
}

// WarnOfExpiry warns of a root that will expire with nothing to renew it.
func WarnOfExpiry(c *store.Config, w *problem.Warnings) {
	switch at := instant.Format(c.Root.ExpiresAt); {
	case at == "":
	case c.Root.Kind == store.RootLogin || c.Root.Unrenewable:
		w.Warnf("the root expires at %s and rotation cannot renew it on this account; write new credentials to config before then", at)
	case c.RotationPeriod.IsZero():
		w.Warnf("the root expires at %s and nothing will renew it; set rotation_period", at)
	}
}

// RotateIfDue also finishes a rotation that was cut short, whether or not
// the mount has a rotation_period.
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
	case !conn.RotationPeriod.IsZero() && time.Since(conn.Root.CheckedAt) > rootCheckEvery:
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
