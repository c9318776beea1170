package keepit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	methodReplace = "replace"
	methodInPlace = "in_place"
)

// rotation is the outcome of a root rotation.
type rotation struct {
	method string
	// why says why an API token was not replaced.
	why  string
	conn *connection.Conn
}

// rotateRoot gives the root a secret that only Vault knows. The caller holds
// conns.changing.
func (b *backend) rotateRoot(ctx context.Context, conn *connection.Conn) (done rotation, err error) {
	started := time.Now()
	done, err = b.rotateRootOnce(ctx, conn)
	b.noteRootOutcome(err, started)
	if err != nil {
		return done, fmt.Errorf("could not rotate the root: %w", err)
	}
	b.Logger().Info("the root is rotated", "method", done.method)
	b.events.Announce(ctx, "root-rotate", "config/rotate-root", "method", done.method)
	return done, nil
}

func (b *backend) rotateRootOnce(ctx context.Context, conn *connection.Conn) (done rotation, err error) {
	if conn.Pending == "" {
		if err := checkSettled(conn.Config.ManagedPassword); err != nil {
			return done, err
		}
		var root *keepitapi.ListedToken
		if conn, root, err = b.refreshRoot(ctx, conn); err != nil {
			return done, err
		}
		if !root.Primary {
			next, err := b.replaceRoot(ctx, conn, root)
			obstacle, ruledOut := errors.AsType[cannotReplace](err)
			if !ruledOut {
				return rotation{method: methodReplace, conn: next}, err
			}
			done.why = obstacle.Error()
		}
	}
	done.method = methodInPlace
	done.conn, err = b.changeRootPassword(ctx, conn)
	return done, err
}

// refreshRoot stores what Keepit now says of the root.
func (b *backend) refreshRoot(ctx context.Context, conn *connection.Conn) (_ *connection.Conn, root *keepitapi.ListedToken, err error) {
	cfg := conn.Config
	if cfg.Root.AccountID == "" {
		if cfg.Root.AccountID, err = conn.Client.WhoAmI(ctx); err != nil {
			return nil, nil, err
		}
		cfg.AccountID = cmp.Or(cfg.AccountID, cfg.Root.AccountID)
	}
	if root, err = conn.LookUpToken(ctx, cfg.Root.AccountID, cfg.Username); err != nil {
		return nil, nil, err
	}
	cfg.Root.Update(root)
	conn, err = b.conns.Put(ctx, cfg)
	return conn, root, err
}

func (b *backend) changeRootPassword(ctx context.Context, conn *connection.Conn) (*connection.Conn, error) {
	cfg := conn.Config
	err := b.changePassword(ctx, passwordChange{
		conn: conn, account: cfg.Root.AccountID, username: cfg.Username, policy: cfg.PasswordPolicy,
		state: cfg.ManagedPassword, root: b.conns,
		save: func(state store.ManagedPassword) (err error) {
			if state.Password != cfg.Password {
				cfg.RetirePassword()
				cfg.Root.Unrenewable = true
			}
			cfg.ManagedPassword = state
			conn, err = b.conns.Put(ctx, cfg)
			return err
		},
	})
	return conn, err
}
