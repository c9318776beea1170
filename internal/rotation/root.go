package rotation

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// The ways to rotate a root.
const (
	methodReplace = "replace"
	MethodInPlace = "in_place"
)

// Root rotates the mount's own credentials.
type Root struct {
	*Driver
	ledger   *ledger.Ledger
	minter   *mint.Minter
	failures pace.Failures
}

// NewRoot returns a mount's Root.
func NewRoot(driver *Driver, records *ledger.Ledger, minter *mint.Minter) *Root {
	return &Root{Driver: driver, ledger: records, minter: minter}
}

// Outcome is the outcome of a root rotation.
type Outcome struct {
	Method string
	Conn   *connection.Conn
}

// Rotate gives the root a secret that only Vault knows.
func (o *Root) Rotate(ctx context.Context, w *problem.Warnings) (*Outcome, error) {
	conn, release, err := o.conns.BeginChange(ctx)
	defer release()
	if conn == nil {
		return nil, cmp.Or(err, connection.ErrNotConfigured)
	}
	if err := mayRotate(conn); err != nil {
		return nil, err
	}
	started := time.Now()
	done, err := o.rotate(ctx, conn, w)
	if o.noteOutcome(err, started); err != nil {
		return nil, fmt.Errorf("could not rotate the root: %w", err)
	}
	WarnOfExpiry(&done.Conn.Config, w)
	return &done, nil
}

// rotate is Rotate for a caller that has begun a change.
func (o *Root) rotate(ctx context.Context, conn *connection.Conn, w *problem.Warnings) (done Outcome, err error) {
	conn, list, root, err := o.refresh(ctx, conn)
	if err != nil {
		return done, err
	}
	endUnknown := conn.Root.ExpiresAt.IsZero() && o.hidesEnd(ctx, conn, list)
	if root.Primary || stateOf(conn.ManagedPassword).IsUnfinished() {
		done, err = o.changeInPlace(ctx, conn, root)
	} else if done, err = o.replace(ctx, conn, list, root); isRuledOut(err) {
		w.Warnf("the root was not replaced, as %s", err)
		done, err = o.changeInPlace(ctx, conn, root)
	}
	if err == nil && endUnknown {
		o.warn(w, "Keepit's listing may hide an expires; if the root had one, it may now never expire, so check that at Keepit")
	}
	return done, err
}

func (o *Root) rotated(ctx context.Context, method string, conn *connection.Conn) Outcome {
	o.logger.Info("the root is rotated", "method", method)
	o.events.Announce(ctx, "root-rotate", "config/rotate-root", "config", "method", method)
	return Outcome{method, conn}
}

// refresh stores what Keepit now says of the root, and returns the listing that has it.
func (o *Root) refresh(ctx context.Context, conn *connection.Conn) (_ *connection.Conn, _ *keepitapi.Listing, _ *keepitapi.ListedToken, err error) {
	cfg := conn.Config
	if cfg.Root.AccountID == "" {
		if cfg.Root.AccountID, err = conn.Client.WhoAmI(ctx); err != nil {
			return nil, nil, nil, err
		}
		cfg.AccountID = cmp.Or(cfg.AccountID, cfg.Root.AccountID)
	}
	list, root, err := conn.LookUpToken(ctx, cfg.Root.AccountID, cfg.Username)
	if err != nil {
		return nil, nil, nil, err
	}
	// An end that an earlier listing showed stands, if this one hides it.
	if time.Now().Before(cfg.Root.ExpiresAt) && !cfg.Root.EndsWithOwner && o.hidesEnd(ctx, conn, list) {
		root = new(*root)
		root.Expires = cfg.Root.ExpiresAt.Add(list.Skew.Most)
	}
	cfg.Root.Update(list, root)
	conn, err = o.conns.Put(ctx, cfg)
	return conn, list, root, err
}

// hidesEnd reports whether the root may end by an expires that a listing does not show. Vault gives its own none.
func (o *Root) hidesEnd(ctx context.Context, conn *connection.Conn, list *keepitapi.Listing) bool {
	root := list.Tokens[conn.Username]
	if list.ShowsExpires || root.Lifetime.Value() != "" || marker.In(root.DescrStart).Issuer != "" {
		return false
	}
	shows, _ := o.probes.ListsExpires(ctx, conn) // A failure is no yes.
	return shows.Verdict != probe.Yes
}

func (o *Root) changeInPlace(ctx context.Context, conn *connection.Conn, root *keepitapi.ListedToken) (Outcome, error) {
	cfg, latest := conn.Config, conn
	err := o.changePassword(ctx, &change{
		conn: conn, account: cfg.Root.AccountID, username: cfg.Username, policy: cfg.PasswordPolicy, stored: cfg.ManagedPassword,
		lookUp: func() (*keepitapi.ListedToken, error) { return root, nil },
		save: func(password store.ManagedPassword) (err error) {
			if password.Password != cfg.Password {
				cfg.Retire(password.LastRotation)
				cfg.Root.Unrenewable = true
			}
			cfg.ManagedPassword = password
			latest, err = o.conns.Put(ctx, cfg)
			return err
		},
	})
	if err != nil {
		return Outcome{}, err
	}
	return o.rotated(ctx, MethodInPlace, latest), nil
}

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
