package rotation

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/probe"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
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
