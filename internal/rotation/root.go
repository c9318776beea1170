package rotation

import (
	"cmp"
	"context"
	"fmt"
	"time"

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

// mostPostponements is how often in a row the background puts a change of password off for calls
// that are in flight, which takes about half an hour. A mount that is never quiet must still rotate.
const mostPostponements = 8

// Root rotates the mount's own credentials.
type Root struct {
	*Driver
	ledger   *ledger.Ledger
	minter   *mint.Minter
	failures failures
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
	ctx = aheadOfRequests(ctx)
	conn, release, err := o.conns.BeginChange(ctx)
	defer release()
	if conn == nil {
		return nil, cmp.Or(err, connection.ErrNotConfigured)
	}
	if err := mayRotate(conn); err != nil {
		return nil, err
	}
	started := o.beginAttempt(ctx)
	done, err := o.rotate(ctx, conn, causeRequest, w)
	o.noteOutcome(ctx, err, started)
	if err != nil {
		return nil, fmt.Errorf("could not rotate the root credential: %w", err)
	}
	WarnOfExpiry(&done.Conn.Config, w)
	return &done, nil
}

// rotate is Rotate for a caller that has begun a change.
func (o *Root) rotate(ctx context.Context, conn *connection.Conn, why cause, w *problem.Warnings) (Outcome, error) {
	root, err := o.refresh(ctx, conn)
	if err != nil {
		return Outcome{}, err
	}
	isEndUnknown := false
	if root.conn.Root.ExpiresAt.IsZero() {
		// If Keepit failed in the trial, the rotation goes on, and warns of the doubt.
		isEndUnknown, err = o.mayHideExpires(ctx, root.conn, root.list)
		if keepitapi.IsNotAsked(err) {
			return Outcome{}, err
		}
	}
	done, err := o.replaceOrChange(ctx, root, why, w)
	if err != nil {
		return done, err
	}
	o.announce(ctx, done, why)
	o.warnOfChangedLife(root, done, w)
	if isEndUnknown {
		o.warn(w, "Keepit's listing may hide an expires; if the root credential had one, it may now never expire, "+
			"so check that at Keepit")
	}
	return done, nil
}

func (o *Root) replaceOrChange(ctx context.Context, root *listedRoot, why cause, w *problem.Warnings) (Outcome, error) {
	if !root.entry.Primary && !stateOf(root.conn.ManagedPassword).IsUnfinished() {
		done, err := o.replace(ctx, root)
		if !isRuledOut(err) {
			return done, err
		}
		o.warn(w, "the root credential was not replaced, as "+err.Error())
	}
	return o.changeInPlace(ctx, root, why)
}

// warnOfChangedLife says how a rotation may have changed when the root ends.
func (o *Root) warnOfChangedLife(old *listedRoot, done Outcome, w *problem.Warnings) {
	end := instant.Format(done.Conn.Root.ExpiresAt)
	if old.hasRememberedEnd {
		o.warn(w, "Keepit's listing no longer shows an expiry for the root credential, but may be hiding it, "+
			"so the rotation has kept one, at "+end+"; if it was removed on purpose, remove it at Keepit again "+
			"and then write config")
	}
	if done.Method == MethodInPlace && old.entry.Lifetime.Value() != "" {
		o.warn(w, "if Keepit starts a token's lifetime again when its password changes, the root credential "+
			"now lives past "+end+"; the check update_keeps_start of selftest shows whether Keepit does")
	}
}

// announce logs a rotation that has succeeded, and sends its event.
func (o *Root) announce(ctx context.Context, done Outcome, why cause) {
	o.logger.Info("the root is rotated", "method", done.Method, "cause", why)
	o.events.Announce(ctx, "root-rotate", "config/rotate-root", "config", "method", done.Method)
}

// listedRoot is the root as a fresh listing shows it.
type listedRoot struct {
	// conn has the facts from the listing in its config.
	conn  *connection.Conn
	list  *keepitapi.Listing
	entry *keepitapi.ListedToken
	// hasRememberedEnd is set if the entry's expires is from an earlier listing.
	hasRememberedEnd bool
}

// refresh looks the root up at Keepit, and stores what the listing says of it.
func (o *Root) refresh(ctx context.Context, conn *connection.Conn) (*listedRoot, error) {
	cfg := conn.Config
	if cfg.Root.AccountID == "" {
		account, err := conn.Client.WhoAmI(ctx)
		if err != nil {
			return nil, err
		}
		cfg.Root.AccountID = account
		cfg.AccountID = cmp.Or(cfg.AccountID, account)
	}
	list, entry, err := conn.LookUpToken(ctx, cfg.Root.AccountID, cfg.Username)
	if err != nil {
		return nil, err
	}
	root := &listedRoot{list: list, entry: entry}
	// An expiry that an earlier listing showed still stands if this listing may be hiding it.
	if time.Now().Before(cfg.Root.ExpiresAt) && !cfg.Root.EndsWithOwner {
		if root.hasRememberedEnd, err = o.mayHideExpires(ctx, conn, list); err != nil {
			return nil, err
		}
	}
	if root.hasRememberedEnd {
		root.entry = new(*entry)
		root.entry.Expires = cfg.Root.ExpiresAt.Add(list.Skew.Most)
	}
	cfg.Root.Update(list, root.entry)
	root.conn, err = o.conns.Put(ctx, cfg)
	return root, err
}

// mayHideExpires reports whether the root may have an expires that the listing
// does not show. A root that Vault made has a lifetime or no limit, and never an expires.
func (o *Root) mayHideExpires(ctx context.Context, conn *connection.Conn, list *keepitapi.Listing) (bool, error) {
	root := list.Tokens[conn.Username]
	if list.ShowsExpires || root.Lifetime.Value() != "" || marker.In(root.DescrStart).Issuer != "" {
		return false, nil
	}
	// If the probe failed, we do not know whether listings show an expiry.
	shows, err := o.probes.ListsExpires(ctx, conn)
	return shows.Verdict != probe.Yes, err
}

// changeInPlace gives the root a new password, and keeps its name and its expiry.
func (o *Root) changeInPlace(ctx context.Context, root *listedRoot, why cause) (Outcome, error) {
	cfg := root.conn.Config
	latest := root.conn
	save := func(password store.ManagedPassword) (err error) {
		if password.Password != cfg.Password {
			cfg.Retire(password.LastRotation)
			cfg.Root.Unrenewable = true
		}
		cfg.ManagedPassword = password
		latest, err = o.conns.Put(ctx, cfg)
		return err
	}
	err := o.changePassword(ctx, &change{
		conn:     root.conn,
		account:  cfg.Root.AccountID,
		username: cfg.Username,
		policy:   cfg.PasswordPolicy,
		stored:   cfg.ManagedPassword,
		save:     save,
		canWait:  why != causeRequest && o.failures.count() < mostPostponements,
		lookUp:   func() (*keepitapi.ListedToken, error) { return root.entry, nil },
	})
	if err != nil {
		return Outcome{}, err
	}
	return Outcome{Method: MethodInPlace, Conn: latest}, nil
}

func (o *Root) noteOutcome(ctx context.Context, err error, started attempt) {
	if err == nil {
		o.failures.clear()
		return
	}
	inARow := o.failures.add(err, started, o.contactNow(ctx))
	if inARow == 1 {
		o.logger.Error("the root could not be rotated; see status", "error", err)
	}
}
