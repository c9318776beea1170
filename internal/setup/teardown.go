package setup

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/tokens"
)

// teardownBudget ends a teardown before the CLI's own time-out of a minute.
const teardownBudget = 55 * time.Second

// Teardown takes a mount out of use, and leaves nothing of Vault's making at Keepit.
type Teardown struct {
	conns       *connection.Source
	issuer      *store.Issuer
	staticRoles *store.StaticRoles
	revoker     *tokens.Revoker
	events      *server.Events
	site        string
}

// NewTeardown returns a mount's Teardown.
func NewTeardown(conns *connection.Source, issuer *store.Issuer, statics *store.StaticRoles, revoker *tokens.Revoker, events *server.Events, site string) *Teardown {
	return &Teardown{conns, issuer, statics, revoker, events, site}
}

// Remains is what a teardown did, and what it left.
type Remains struct {
	DeletedTokens int
	RootDeleted   bool
	// StaticTokens has the name at Keepit of each static role's token.
	StaticTokens map[string]string
}

// Run stops issuing, and deletes the leased tokens, a root that Vault made and
// the config. Each stage is stored first, so that the next call goes on from it.
func (t *Teardown) Run(ctx context.Context, w *problem.Warnings) (*Remains, error) {
	ctx, cancel := context.WithTimeout(ctx, teardownBudget)
	defer cancel()
	release, err := t.conns.BeginChange(ctx)
	if err != nil {
		return nil, err
	}
	defer release()

	remains := &Remains{}
	if remains.StaticTokens, err = t.staticTokens(ctx, w); err != nil {
		return nil, err
	}
	conn, err := t.conns.Find(ctx)
	if conn == nil {
		return remains, err
	}
	if err := conn.CheckSite(t.site); err != nil {
		return nil, err
	}
	if conn.Teardown == "" {
		if err := t.enter(ctx, conn, store.DeletingTokens); err != nil {
			return nil, err
		}
	}
	// In the last stage the tokens are gone, and the root may be too.
	if conn.Teardown != store.DeletingRoot {
		remains.DeletedTokens, err = t.revoker.EndAll(ctx, w)
	}
	if err == nil {
		remains.RootDeleted, err = t.deleteRoot(ctx, conn, w)
	}
	if err != nil {
		return nil, fmt.Errorf("the teardown is unfinished, so the config is kept and issues nothing; run the same command again: %w", err)
	}
	if err := t.conns.Delete(ctx); err != nil {
		return nil, err
	}
	t.events.AnnounceDeletion(ctx, "config-delete", "config")
	return remains, nil
}

func (t *Teardown) enter(ctx context.Context, conn *connection.Conn, stage store.TeardownStage) error {
	cfg := conn.Config
	cfg.Teardown = stage
	return t.conns.Move(func() error {
		_, err := t.conns.Put(ctx, cfg)
		return err
	})
}

func (t *Teardown) staticTokens(ctx context.Context, w *problem.Warnings) (map[string]string, error) {
	names, err := t.staticRoles.Names(ctx)
	usernames := make(map[string]string, len(names))
	for _, name := range names {
		usernames[name] = "" // A role that cannot be read is named all the same.
		if r, _ := t.staticRoles.Find(ctx, name); r != nil {
			usernames[name] = r.Username
		}
	}
	if len(names) > 0 {
		w.Warnf("the tokens of these static roles stay at Keepit with their present passwords, and are no longer rotated: %s", strings.Join(names, ", "))
	}
	return usernames, err
}

// deleteRoot believes only a sign-in.
func (t *Teardown) deleteRoot(ctx context.Context, conn *connection.Conn, w *problem.Warnings) (deleted bool, err error) {
	if conn.Teardown == store.DeletingRoot {
		if works, err := conn.Client.Accepts(ctx, conn.Credentials()); err != nil || (!works && conn.Pending == "") {
			return err == nil, err
		}
	} else {
		if ours, err := t.madeRoot(ctx, conn); err != nil || !ours {
			warnIfLeftBehind(&conn.Config, w)
			return false, err
		}
		if err := t.enter(ctx, conn, store.DeletingRoot); err != nil {
			return false, err
		}
	}
	refusal := conn.Client.DeleteToken(ctx, conn.Root.AccountID, conn.Username)
	if refusal != nil && !keepitapi.IsRefusal(refusal) && !keepitapi.IsRejection(refusal) {
		return false, refusal
	}
	switch _, err := conn.Client.WhoAmI(ctx); {
	case keepitapi.IsRejection(err):
		return true, nil
	case err != nil:
		return false, err
	}
	return false, errors.Join(problem.Upstreamf("the root %q still works after Keepit was asked to delete it; delete it there by hand", conn.Username), refusal)
}

// madeRoot reports whether the root is an API token with this mount's marker.
func (t *Teardown) madeRoot(ctx context.Context, conn *connection.Conn) (bool, error) {
	if conn.Root.Kind == store.RootLogin || (conn.LastRotation.IsZero() && len(conn.Retired) == 0) {
		return false, nil
	}
	id, err := t.issuer.ID(ctx)
	if err != nil {
		return false, err
	}
	if conn.Root.AccountID == "" {
		return false, nil // A replacement would have stored it.
	}
	_, root, err := conn.LookUpToken(ctx, conn.Root.AccountID, conn.Username)
	if err != nil {
		return false, fmt.Errorf("%w; if the root is dead and no token is left, delete config without teardown", err)
	}
	return !root.Primary && marker.In(root.DescrStart).Issuer == id, nil
}
