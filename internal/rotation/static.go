package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/tokens"
)

const (
	parallelRotations = 32
	// manualTTL is how soon a consumer should look again for a password that has no due time.
	manualTTL = 5 * time.Minute
)

// Statics keeps the passwords of static roles.
type Statics struct {
	conns     *connection.Source
	roles     *store.StaticRoles
	holdings  *tokens.Holdings
	taint     *server.Taint
	passwords server.Passwords
	events    *server.Events
	logger    hclog.Logger
	trials    *limitTrials
	states    staticStates
}

// NewStatics returns a mount's Statics.
func NewStatics(conns *connection.Source, roles *store.StaticRoles, holdings *tokens.Holdings, minter *tokens.Minter, taint *server.Taint, passwords server.Passwords, events *server.Events, logger hclog.Logger) *Statics {
	return &Statics{
		conns: conns, roles: roles, holdings: holdings, taint: taint, passwords: passwords, events: events, logger: logger,
		trials: &limitTrials{conns: conns, minter: minter, passwords: passwords},
	}
}

// Rotate changes a static role's password now.
func (s *Statics) Rotate(ctx context.Context, name string) error {
	return s.with(ctx, name, func(r *store.StaticRole, state *staticState) error { return s.rotate(ctx, r, state) })
}

// with runs work on a static role under the role's lock.
func (s *Statics) with(ctx context.Context, name string, work func(*store.StaticRole, *staticState) error) error {
	// The first look keeps names that do not exist from taking up memory.
	r, err := s.roles.Find(ctx, name)
	if r != nil {
		state := s.states.of(name)
		if err := state.Acquire(ctx); err != nil {
			return err
		}
		defer state.Release()
		if r, err = s.roles.Find(ctx, name); r != nil {
			return work(r, state)
		}
	}
	return cmp.Or(err, problem.Invalidf("there is no static role %q; letter case matters", name))
}

// NextOfStatic is now while a change of password is unfinished, and the zero time for never.
func NextOfStatic(r *store.StaticRole) time.Time {
	if r.Pending != "" || r.Password == "" {
		return time.Now()
	}
	if r.Paused {
		return time.Time{}
	}
	return r.Due(r.LastRotation, time.Now())
}

// TTLOfStatic returns how long a consumer may keep a static role's password.
func TTLOfStatic(r *store.StaticRole) time.Duration {
	ttl := manualTTL
	if next := NextOfStatic(r); !next.IsZero() {
		ttl = time.Until(next)
	}
	if left := time.Until(r.ExpiresAt); left > 0 {
		return min(ttl, left)
	}
	return ttl
}

func (s *Statics) connectionFor(ctx context.Context, r *store.StaticRole) (*connection.Conn, error) {
	conn, err := s.conns.Get(ctx)
	if err == nil && conn.Host != r.Host {
		return nil, problem.Invalidf("static role %q is at %s, for which the mount is no longer configured", r.Name, r.Host)
	}
	return conn, err
}

// rotate changes a static role's password, and r with it. The caller holds the role's lock.
func (s *Statics) rotate(ctx context.Context, r *store.StaticRole, state *staticState) error {
	return s.rotateListed(ctx, r, state, nil)
}

// rotateListed is rotate for a caller that may have a fresh listing with the token.
func (s *Statics) rotateListed(ctx context.Context, r *store.StaticRole, state *staticState, list *keepitapi.Listing) error {
	started := time.Now()
	conn, err := s.connectionFor(ctx, r)
	if err == nil {
		err = conn.CheckOpen()
	}
	if err == nil {
		err = changePassword(ctx, s.passwords, passwordChange{
			conn: conn, account: r.AccountID, username: r.Username, state: r.ManagedPassword,
			policy: cmp.Or(r.PasswordPolicy, conn.PasswordPolicy),
			lookUp: func() (*keepitapi.ListedToken, error) { return s.updatable(ctx, conn, r, state, list) },
			save:   func(password store.ManagedPassword) error { return s.savePassword(ctx, conn, r, password) },
		})
	}
	if err != nil {
		if state.rotations.Add(err, started, rotationBackOff) == 1 && !errors.Is(ctx.Err(), context.Canceled) {
			s.logger.Error("a static role could not be rotated; see status", "name", r.Name, "error", err)
		}
		return fmt.Errorf("could not rotate static role %q: %w", r.Name, err)
	}
	state.rotations.Clear()
	state.signIns.Clear()
	s.events.Announce(ctx, "static-role-rotate", "static-creds/"+r.Name, "static-creds/"+r.Name, "name", r.Name)
	return nil
}

// updatable returns the token's entry in a listing, if nothing speaks against changing its password now.
func (s *Statics) updatable(ctx context.Context, conn *connection.Conn, r *store.StaticRole, state *staticState, list *keepitapi.Listing) (_ *keepitapi.ListedToken, err error) {
	if list == nil {
		if list, _, err = conn.LookUpToken(ctx, r.AccountID, r.Username); err != nil {
			return nil, err
		}
	}
	listedAt := time.Now()
	if err := s.trials.check(ctx, conn, list, list.Tokens[r.Username]); err != nil {
		return nil, err
	}
	// After a trial, the limits that are sent again must still be the present ones.
	if time.Since(listedAt) > trialLife/2 {
		if list, _, err = conn.LookUpToken(ctx, r.AccountID, r.Username); err != nil {
			return nil, err
		}
	}
	state.noteEnd(r, list)
	return list.Tokens[r.Username], s.taint.Check()
}

func (s *Statics) savePassword(ctx context.Context, conn *connection.Conn, r *store.StaticRole, password store.ManagedPassword) error {
	isNew := r.Password == "" && r.Pending == ""
	if password.Password != r.Password && r.Password != "" {
		r.Rotated(r.LastRotation, password.LastRotation)
	} else if password.Password != r.Password {
		r.CountedFrom = time.Time{}
	}
	r.ManagedPassword = password
	if isNew {
		// The config must not move or go between its count of static roles and this write.
		return s.conns.Steady(ctx, conn, func() error { return s.roles.Put(ctx, r) })
	}
	return s.roles.Put(ctx, r)
}

// RotateDue rotates the static roles that are due, and keeps the others' expiry current.
func (s *Statics) RotateDue(ctx context.Context) {
	names, err := s.roles.Names(ctx)
	if err != nil {
		s.logger.Warn("static roles are not rotated this minute", "error", err)
	}
	if len(names) == 0 {
		return
	}
	if conn, _ := s.conns.Find(ctx); conn == nil || conn.Teardown != "" {
		return // status says so.
	}
	var group errgroup.Group
	group.SetLimit(parallelRotations)
	for _, name := range names {
		// A role that cannot be read shows in status, like one that cannot be rotated.
		r, _ := s.roles.Find(ctx, name)
		if r == nil || ctx.Err() != nil || (!instant.HasPassed(NextOfStatic(r)) && !s.states.of(name).endIsStale()) {
			continue
		}
		group.Go(func() error {
			return s.with(ctx, name, func(r *store.StaticRole, state *staticState) error {
				switch {
				case !instant.HasPassed(NextOfStatic(r)):
					return s.refreshEnd(ctx, r, state)
				case state.rotations.Run().BackingOff():
					return nil
				}
				return s.rotate(ctx, r, state)
			})
		})
	}
	_ = group.Wait() // Each failure is logged once, and shows in status.
}
