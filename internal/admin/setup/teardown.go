package setup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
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
	if conn != nil {
		err = c.beginTeardown(ctx, conn)
	}
	if err != nil {
		return nil, err
	}
	remains := &Remains{}
	remains.StaticTokens, err = c.statics.AwaitRotations(ctx, w)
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

func (c *Config) beginTeardown(ctx context.Context, conn *connection.Conn) error {
	if err := conn.CheckSite(c.site); err != nil || conn.Teardown != "" {
		return err
	}
	return c.enter(ctx, conn, store.DeletingTokens)
}

// enter stores the stage that the teardown has reached.
func (c *Config) enter(ctx context.Context, conn *connection.Conn, stage store.TeardownStage) error {
	cfg := conn.Config
	cfg.Teardown = stage
	return c.conns.Move(func() error {
		_, err := c.conns.Put(ctx, cfg)
		return err
	})
}

// deleteRoot believes only a sign-in.
func (c *Config) deleteRoot(ctx context.Context, conn *connection.Conn, w *problem.Warnings) (deleted bool, err error) {
	if conn.Teardown != store.DeletingRoot {
		if ours, err := c.madeRoot(ctx, conn); err != nil || !ours {
			warnIfLeftBehind(&conn.Config, w)
			return false, err
		}
		if err := c.enter(ctx, conn, store.DeletingRoot); err != nil {
			return false, err
		}
	}
	refusal := conn.Client.DeleteToken(ctx, conn.Root.AccountID, conn.Username)
	if refusal != nil && !keepitapi.IsRefusal(refusal) && !keepitapi.IsRejection(refusal) {
		return false, refusal
	}
	if _, err := conn.Client.WhoAmI(ctx); keepitapi.IsRejection(err) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	stillWorks := problem.Upstreamf("the root %q still works after Keepit was asked to delete it; "+
		"delete it there by hand", conn.Username)
	return false, errors.Join(stillWorks, refusal)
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
		return false, fmt.Errorf("%w; if the root is dead and no token is left, delete config without teardown", err)
	}
	return !root.Primary && marker.In(root.DescrStart).Issuer == id, nil
}
