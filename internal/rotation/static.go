package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/machine"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
)

// Statics keeps the passwords of static roles.
type Statics struct {
	*Driver
	roles     *store.StaticRoles
	inventory *inventory.Inventory
	memories  sync.Map
}

// NewStatics returns a mount's Statics.
func NewStatics(driver *Driver, roles *store.StaticRoles, tokens *inventory.Inventory) *Statics {
	return &Statics{Driver: driver, roles: roles, inventory: tokens}
}

// memory is what the process holds of one static role.
type memory struct {
	failures failures
	// listedAt is when a listing last showed the token's expiry.
	listedAt time.Time
	// nextListing is when to ask Keepit for the expiry again.
	nextListing time.Time
}

func (s *Statics) memoryOf(name string) *memory {
	known, _ := s.memories.LoadOrStore(name, &memory{})
	m, _ := known.(*memory)
	return m
}

// Rotate changes a static role's password now.
func (s *Statics) Rotate(ctx context.Context, name string, w *problem.Warnings) error {
	ctx = aheadOfRequests(ctx)
	return s.withRole(ctx, name, func(r *store.StaticRole) error {
		return s.rotate(ctx, r, staticRotation{cause: causeRequest, warnings: w})
	})
}

// withRole runs work under the role's lock, which every change of the role and every check of its password holds.
func (s *Statics) withRole(ctx context.Context, name string, work func(*store.StaticRole) error) error {
	r, done, err := s.roles.BeginWrite(ctx, name)
	defer done()
	if r == nil {
		return cmp.Or(err, problem.Invalidf("there is no static role %q; letter case matters", name))
	}
	return work(r)
}

func (s *Statics) connectionFor(ctx context.Context, r *store.StaticRole) (*connection.Conn, error) {
	conn, err := s.conns.Get(ctx)
	if err == nil && conn.Host != r.Host {
		return nil, problem.Invalidf("static role %q is at %s, for which the mount is no longer configured",
			r.Name, r.Host)
	}
	return conn, err
}

// staticRotation is what a caller brings to the rotation of a static role.
type staticRotation struct {
	cause    cause
	warnings *problem.Warnings
	// list, if it is set, is a fresh listing that has the token.
	list *keepitapi.Listing
}

// rotate changes a static role's password, and r with it. The caller holds the role's lock.
func (s *Statics) rotate(ctx context.Context, r *store.StaticRole, asked staticRotation) error {
	started := s.beginAttempt(ctx)
	conn, err := s.connectionFor(ctx, r)
	if err != nil {
		return s.failed(ctx, r, err, started)
	}
	if err := mayRotate(conn); err != nil {
		return err
	}
	err = s.changePassword(ctx, &change{
		conn:     conn,
		account:  r.AccountID,
		username: r.Username,
		policy:   cmp.Or(r.PasswordPolicy, conn.PasswordPolicy),
		stored:   r.ManagedPassword,
		save:     func(password store.ManagedPassword) error { return s.savePassword(ctx, conn, r, password) },
		lookUp:   func() (*keepitapi.ListedToken, error) { return s.updatable(ctx, conn, r, asked) },
	})
	if err != nil {
		return s.failed(ctx, r, err, started)
	}
	s.memoryOf(r.Name).failures.clear()
	s.logger.Info("a static role is rotated", "name", r.Name, "cause", asked.cause)
	s.events.Announce(ctx, "static-role-rotate", "static-creds/"+r.Name, "static-creds/"+r.Name, "name", r.Name)
	return nil
}

// failed notes a failed rotation for status, logs the first in a row, and returns the error for the caller.
func (s *Statics) failed(ctx context.Context, r *store.StaticRole, err error, started attempt) error {
	inARow := s.memoryOf(r.Name).failures.add(err, started, s.contactNow(ctx))
	if inARow == 1 && !errors.Is(ctx.Err(), context.Canceled) {
		s.logger.Error("a static role could not be rotated; see status", "name", r.Name, "error", err)
	}
	return fmt.Errorf("could not rotate static role %q: %w", r.Name, err)
}

// updatable returns the token's entry in a listing, if nothing speaks against changing its password now.
func (s *Statics) updatable(
	ctx context.Context, conn *connection.Conn, r *store.StaticRole, asked staticRotation,
) (_ *keepitapi.ListedToken, err error) {
	list := asked.list
	if list == nil {
		if list, err = lookUpStaticToken(ctx, conn, r); err != nil {
			return nil, err
		}
	}
	listedAt := time.Now()
	keeps, err := s.probes.UpdateKeepsLife(ctx, conn, list, list.Tokens[r.Username])
	switch {
	case err != nil:
		return nil, err
	case keeps.Verdict == probe.Yes:
	case keeps.Verdict == probe.No && !keeps.Refused:
		return nil, problem.Upstreamf("%s", keeps.Detail)
	case conn.ReadBack == store.Strict:
		return nil, problem.Upstreamf("%s; read_back=strict rotates only after a trial", keeps.Detail)
	default:
		s.warn(asked.warnings, "the token's life may be lengthened, so check it at Keepit: "+keeps.Detail,
			"name", r.Name)
	}
	// A trial takes seconds, and the limits that the update repeats must still be the present ones.
	if time.Since(listedAt) > time.Second {
		if list, err = lookUpStaticToken(ctx, conn, r); err != nil {
			return nil, err
		}
	}
	s.noteExpiry(r, list)
	return list.Tokens[r.Username], nil
}

func (s *Statics) savePassword(
	ctx context.Context, conn *connection.Conn, r *store.StaticRole, password store.ManagedPassword,
) error {
	isNew := stateOf(r.ManagedPassword) == machine.Unknown
	switch {
	case password.Password == r.Password:
	case r.Password == "":
		r.CountedFrom = time.Time{}
	default:
		r.Rotated(r.LastRotation, password.LastRotation)
	}
	r.ManagedPassword = password
	if isNew {
		// The config must not move or go between its count of static roles and this write.
		return s.conns.Steady(ctx, conn, func() error { return s.roles.Put(ctx, r) })
	}
	return s.roles.Put(ctx, r)
}

// AwaitRotations waits for the rotations that are under way in a mount that is being
// torn down since began, and returns the name at Keepit of each static role's token.
func (s *Statics) AwaitRotations(ctx context.Context, began time.Time, w *problem.Warnings) (map[string]string, error) {
	names, err := s.roles.Names(ctx)
	usernames := make(map[string]string, len(names))
	for _, name := range names {
		usernames[name] = "" // A role that cannot be read is named all the same.
		_ = s.withRole(ctx, name, func(r *store.StaticRole) error {
			usernames[name] = r.Username
			if stateOf(r.ManagedPassword).IsUnfinished() {
				w.Warnf("the rotation of static role %q is unfinished, "+
					"so its token may have a password that its holder lacks; set one at Keepit", name)
			} else if r.LastRotation.After(began) {
				w.Warnf("static role %q was rotated during the teardown, so its token has a password that nobody "+
					"has read; set one at Keepit, or write config again and read static-creds/%[1]s", name)
			}
			return nil
		})
	}
	if len(names) > 0 {
		w.Warnf("the tokens of these static roles stay at Keepit with their present passwords, "+
			"and are no longer rotated: %s", strings.Join(names, ", "))
	}
	return usernames, cmp.Or(err, ctx.Err())
}
