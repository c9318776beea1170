package rotation

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/tokens"
)

const parallelRotations = 8

// Statics keeps the passwords of static roles.
type Statics struct {
	conns     *connection.Source
	roles     store.StaticRoles
	holdings  *tokens.Holdings
	taint     *server.Taint
	passwords server.Passwords
	events    *server.Events
	logger    hclog.Logger
	trials    *limitTrials
	states    staticStates
}

// NewStatics returns a mount's Statics.
func NewStatics(conns *connection.Source, roles store.StaticRoles, holdings *tokens.Holdings, minter *tokens.Minter, taint *server.Taint, passwords server.Passwords, events *server.Events, logger hclog.Logger) *Statics {
	return &Statics{
		conns: conns, roles: roles, holdings: holdings, taint: taint, passwords: passwords, events: events, logger: logger,
		trials: &limitTrials{conns: conns, minter: minter, passwords: passwords},
	}
}

// Rotate changes a static role's password now.
func (s *Statics) Rotate(ctx context.Context, name string) error {
	return s.with(ctx, name, func(r *store.StaticRole, state *staticState) error { return s.rotate(ctx, r, state) })
}

// staticState is what memory holds of one static role.
type staticState struct {
	// lock is held for every change of the role and every check of its password.
	pace.Lock
	rotations, signIns pace.Failures

	checks    atomic.Uint64 // how many sign-ins have begun
	lastCheck signInCheck
}

type staticStates struct {
	mu     sync.Mutex
	byName map[string]*staticState
}

func (s *staticStates) of(name string) *staticState {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byName == nil {
		s.byName = map[string]*staticState{}
	}
	if s.byName[name] == nil {
		s.byName[name] = &staticState{Lock: pace.NewLock()}
	}
	return s.byName[name]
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

// NextOfStatic is now while a change of password is unfinished.
func NextOfStatic(r *store.StaticRole) time.Time {
	if r.Pending != "" || r.LastRotation.IsZero() {
		return time.Now()
	}
	return r.RotationPeriod.After(r.LastRotation)
}

func (s *Statics) connectionFor(ctx context.Context, r *store.StaticRole) (*connection.Conn, error) {
	conn, err := s.conns.Get(ctx)
	if err == nil && conn.Host != r.Host {
		return nil, problem.Invalidf("static role %q is at %s, for which the mount is no longer configured", r.Name, r.Host)
	}
	return conn, err
}

// rotate changes a static role's password, and r with it. The caller
// holds the role's lock.
func (s *Statics) rotate(ctx context.Context, r *store.StaticRole, state *staticState) error {
	started := time.Now()
	conn, err := s.connectionFor(ctx, r)
	if err == nil {
		err = conn.CheckOpen()
	}
	if err == nil {
		err = changePassword(ctx, s.passwords, passwordChange{
			conn: conn, account: r.AccountID, username: r.Username, state: r.ManagedPassword,
			policy: cmp.Or(r.PasswordPolicy, conn.PasswordPolicy),
			lookUp: func() (*keepitapi.ListedToken, error) {
				list, token, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
				if err != nil {
					return nil, err
				}
				return token, cmp.Or(s.trials.check(ctx, conn, list, token), s.taint.Check())
			},
			save: func(password store.ManagedPassword) error {
				r.ManagedPassword = password
				return s.roles.Put(ctx, r)
			},
		})
	}
	if err != nil {
		if state.rotations.Add(err, started, rotationBackOff) == 1 {
			s.logger.Error("a static role could not be rotated; see status", "name", r.Name, "error", err)
		}
		return fmt.Errorf("could not rotate static role %q: %w", r.Name, err)
	}
	state.rotations.Clear()
	state.signIns.Clear()
	s.events.Announce(ctx, "static-role-rotate", "static-creds/"+r.Name, "static-creds/"+r.Name, "name", r.Name)
	return nil
}

// RotateDue rotates the static roles that are due.
func (s *Statics) RotateDue(ctx context.Context) {
	names, err := s.roles.Names(ctx)
	if err != nil {
		s.logger.Warn("static roles are not rotated this minute", "error", err)
	}
	var group errgroup.Group
	group.SetLimit(parallelRotations)
	for _, name := range names {
		group.Go(func() error {
			// A role that cannot be read shows in status, like one that cannot be rotated.
			if r, _ := s.roles.Find(ctx, name); r == nil || !instant.HasPassed(NextOfStatic(r)) {
				return nil
			}
			return s.with(ctx, name, func(r *store.StaticRole, state *staticState) error {
				if !instant.HasPassed(NextOfStatic(r)) || state.rotations.Run().BackingOff() {
					return nil
				}
				return s.rotate(ctx, r, state)
			})
		})
	}
	_ = group.Wait() // Each failure is logged once, and shows in status.
}
