// Package rotation changes the secrets of the root and of static roles.
// Wherever the process dies or storage fails, Vault is not locked out and no
// lease is ended.
package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens"
)

// The ways to rotate a root.
const (
	methodReplace = "replace"
	MethodInPlace = "in_place"
)

// Root rotates the mount's own credentials.
type Root struct {
	conns     *connection.Source
	ledger    *ledger.Ledger
	minter    *tokens.Minter
	taint     *server.Taint
	passwords server.Passwords
	events    *server.Events
	logger    hclog.Logger
	failures  pace.Failures
}

// NewRoot returns a mount's Root.
func NewRoot(conns *connection.Source, records *ledger.Ledger, minter *tokens.Minter, taint *server.Taint, passwords server.Passwords, events *server.Events, logger hclog.Logger) *Root {
	return &Root{conns: conns, ledger: records, minter: minter, taint: taint, passwords: passwords, events: events, logger: logger}
}

// Rotate gives the root a secret that only Vault knows.
func (o *Root) Rotate(ctx context.Context, w *problem.Warnings) (*Outcome, error) {
	release, err := o.conns.BeginChange(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	conn, err := o.conns.Get(ctx)
	if err != nil {
		return nil, err
	}
	if err := conn.CheckOpen(); err != nil {
		return nil, err
	}
	done, err := o.rotate(ctx, conn)
	if err != nil {
		return nil, err
	}
	if done.why != "" {
		w.Warnf("the root was not replaced, as %s", done.why)
	}
	WarnOfExpiry(&done.Conn.Config, w)
	return &done, nil
}

// Outcome is the outcome of a root rotation.
type Outcome struct {
	Method string
	// why says why an API token was not replaced.
	why  string
	Conn *connection.Conn
}

// rotate is Rotate for a caller that has begun a change.
func (o *Root) rotate(ctx context.Context, conn *connection.Conn) (done Outcome, err error) {
	started := time.Now()
	done, err = o.rotateOnce(ctx, conn)
	o.noteOutcome(err, started)
	if err != nil {
		return done, fmt.Errorf("could not rotate the root: %w", err)
	}
	o.logger.Info("the root is rotated", "method", done.Method)
	o.events.Announce(ctx, "root-rotate", "config/rotate-root", "config", "method", done.Method)
	return done, nil
}

func (o *Root) rotateOnce(ctx context.Context, conn *connection.Conn) (done Outcome, err error) {
	if conn.Pending == "" {
		if err := checkSettled(conn.ManagedPassword); err != nil {
			return done, err
		}
		var list *keepitapi.Listing
		if conn, list, err = o.refresh(ctx, conn); err != nil {
			return done, err
		}
		if !list.Tokens[conn.Username].Primary {
			next, err := o.replace(ctx, conn, list)
			obstacle, ruledOut := errors.AsType[cannotReplace](err)
			if !ruledOut {
				return Outcome{Method: methodReplace, Conn: next}, err
			}
			done.why = obstacle.Error()
		}
	}
	done.Method = MethodInPlace
	done.Conn, err = o.changeInPlace(ctx, conn)
	return done, err
}

// refresh stores what Keepit now says of the root, and returns the listing that has it.
func (o *Root) refresh(ctx context.Context, conn *connection.Conn) (_ *connection.Conn, _ *keepitapi.Listing, err error) {
	cfg := conn.Config
	if cfg.Root.AccountID == "" {
		if cfg.Root.AccountID, err = conn.Client.WhoAmI(ctx); err != nil {
			return nil, nil, err
		}
		cfg.AccountID = cmp.Or(cfg.AccountID, cfg.Root.AccountID)
	}
	list, root, err := conn.LookUpToken(ctx, cfg.Root.AccountID, cfg.Username)
	if err != nil {
		return nil, nil, err
	}
	cfg.Root.Update(list, root)
	conn, err = o.conns.Put(ctx, cfg)
	return conn, list, err
}

func (o *Root) changeInPlace(ctx context.Context, conn *connection.Conn) (*connection.Conn, error) {
	cfg := conn.Config
	err := changePassword(ctx, o.passwords, passwordChange{
		conn: conn, account: cfg.Root.AccountID, username: cfg.Username, policy: cfg.PasswordPolicy,
		state: cfg.ManagedPassword, root: o.conns,
		lookUp: func() (*keepitapi.ListedToken, error) {
			_, root, err := conn.LookUpToken(ctx, cfg.Root.AccountID, cfg.Username)
			return root, cmp.Or(err, o.taint.Check())
		},
		save: func(state store.ManagedPassword) (err error) {
			if state.Password != cfg.Password {
				cfg.Rotated(secretSince(&cfg), state.LastRotation)
				cfg.RetirePassword()
				cfg.Root.Unrenewable = true
			}
			cfg.ManagedPassword = state
			conn, err = o.conns.Put(ctx, cfg)
			return err
		},
	})
	return conn, err
}
