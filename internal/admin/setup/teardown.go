package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/store"
)

// teardownBudget ends a teardown before the CLI's own time-out of a minute.
const teardownBudget = 55 * time.Second

// Remains is what a teardown did, and what it left.
type Remains struct {
	DeletedTokens int
	RootDeleted   bool
	// StaticTokens has the name at Keepit of each static role's token.
	StaticTokens map[string]string
}

// TearDown stops issuing, and deletes the leased tokens, a root that Vault made and
// the config. Each stage is stored first, so that the next call goes on from it.
func (c *Config) TearDown(ctx context.Context, w *problem.Warnings) (*Remains, error) {
	ctx, cancel := context.WithTimeout(ctx, teardownBudget)
	defer cancel()
	conn, release, err := c.conns.BeginChange(ctx)
	defer release()
	began := time.Now()
	if conn != nil {
		conn, err = c.beginTeardown(ctx, conn)
	}
	if err != nil {
		return nil, err
	}
	if conn != nil {
		began = cmp.Or(conn.TeardownBegan, began)
	}
	remains := &Remains{}
	remains.StaticTokens, err = c.statics.AwaitRotations(ctx, began, w)
	if err != nil || conn == nil {
		return remains, err
	}
	// In the last stage the tokens are gone, and the root may be too.
	if conn.Teardown != store.DeletingRoot {
		remains.DeletedTokens, err = c.revoker.RevokeAll(ctx, w)
	}
	if err == nil {
		remains.RootDeleted, err = c.deleteRoot(ctx, conn, w)
	}
	if err != nil {
		return nil, fmt.Errorf("the teardown is unfinished, so the config is kept and issues nothing; "+
			"run the same command again: %w", err)
	}
	if err := c.conns.Delete(ctx); err != nil {
		return nil, err
	}
	c.events.AnnounceDeletion(ctx, "config-delete", "config")
	return remains, nil
}

// beginTeardown closes the mount, unless an earlier attempt has, and returns its connection.
func (c *Config) beginTeardown(ctx context.Context, conn *connection.Conn) (*connection.Conn, error) {
	if err := conn.CheckSite(c.site); err != nil {
		return nil, err
	}
	// An operator is asking, so the root gets a try even if others have used up its tries.
	c.conns.Guard(conn.Host, conn.Username).Admit(conn.Candidates()...)
	if conn.Teardown != "" {
		return conn, nil
	}
	if err := c.enter(ctx, conn, store.DeletingTokens); err != nil {
		return nil, err
	}
	return c.conns.Get(ctx)
}

// enter stores the stage that the teardown has reached.
func (c *Config) enter(ctx context.Context, conn *connection.Conn, stage store.TeardownStage) error {
	cfg := conn.Config
	cfg.Teardown = stage
	cfg.TeardownBegan = cmp.Or(cfg.TeardownBegan, time.Now())
	return c.conns.Move(func() error {
		_, err := c.conns.Put(ctx, cfg)
		return err
	})
}

// deleteRoot deletes a root that Vault made. It reports the root as deleted only
// if Keepit has said so, or a listing lacks it. A sign-in proves nothing either
// way, as Keepit may remember a good one, or reject everyone for a moment.
func (c *Config) deleteRoot(ctx context.Context, conn *connection.Conn, w *problem.Warnings) (deleted bool, _ error) {
	// In the last stage, a delete of an earlier attempt may have taken effect.
	wasSent := conn.Teardown == store.DeletingRoot
	if !wasSent {
		ours, err := c.madeRoot(ctx, conn)
		if err != nil {
			return false, err
		}
		if !ours {
			warnIfLeftBehind(&conn.Config, w)
			return false, nil
		}
		if err := c.enter(ctx, conn, store.DeletingRoot); err != nil {
			return false, err
		}
	}
	// A retry would be signed by a root that the first try has deleted, and its rejection would hide that try.
	deleteErr := conn.Client.Once().DeleteToken(ctx, conn.Root.AccountID, conn.Username)
	attempt := rootDeletion{wasSent: wasSent, deleteErr: deleteErr}
	if attempt.needsListing() {
		attempt.isListed, attempt.listErr = isRootListed(ctx, conn)
	}

	switch attempt.outcome() {
	case rootGone:
		return true, nil
	case rootUnconfirmed:
		w.Warnf("Keepit now rejects the root credential %q, but never confirmed its deletion; "+
			"check at Keepit that the token is gone", conn.Username)
		return false, nil
	case rootKept:
		const text = "Keepit still lists the root credential %q after it was asked to delete it; " +
			"delete it there by hand"
		return false, errors.Join(problem.Upstreamf(text, conn.Username), deleteErr)
	case rootUntouched:
		// The next attempt must not take a rejection as the work of this one.
		return false, errors.Join(deleteErr, c.enter(ctx, conn, store.DeletingTokens))
	default:
		return false, cmp.Or(deleteErr, attempt.listErr)
	}
}

func isRootListed(ctx context.Context, conn *connection.Conn) (bool, error) {
	list, err := conn.Client.ListTokens(ctx, conn.Root.AccountID)
	return err == nil && list.Shows(conn.Username), err
}

// madeRoot reports whether the root is an API token with this mount's marker.
func (c *Config) madeRoot(ctx context.Context, conn *connection.Conn) (bool, error) {
	neverRotated := conn.LastRotation.IsZero() && len(conn.Retired) == 0
	// A replacement would have stored the account.
	if conn.Root.Kind == store.RootLogin || conn.Root.AccountID == "" || neverRotated {
		return false, nil
	}
	id, err := c.issuerID.Get(ctx)
	if err != nil {
		return false, err
	}
	_, root, err := conn.LookUpToken(ctx, conn.Root.AccountID, conn.Username)
	if err != nil {
		return false, fmt.Errorf("%w; if the root credential no longer works and no token is left, "+
			"delete config without teardown", err)
	}
	return !root.Primary && marker.In(root.DescrStart).Issuer == id, nil
}
