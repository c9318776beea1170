package keepit

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

const parallelRotations = 8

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

// withStatic runs work on a static role under the role's lock.
func (b *backend) withStatic(ctx context.Context, name string, work func(*store.StaticRole, *staticState) error) error {
	// The first look keeps names that do not exist from taking up memory.
	r, err := b.staticRoles.Find(ctx, name)
	if r != nil {
		state := b.statics.of(name)
		if err := state.Acquire(ctx); err != nil {
			return err
		}
		defer state.Release()
		if r, err = b.staticRoles.Find(ctx, name); r != nil {
			return work(r, state)
		}
	}
	return cmp.Or(err, problem.Invalidf("there is no static role %q; letter case matters", name))
}

// nextStaticRotation is now while a change of password is unfinished.
func nextStaticRotation(r *store.StaticRole) time.Time {
	if r.Pending != "" || r.LastRotation.IsZero() {
		return time.Now()
	}
	return r.RotationPeriod.After(r.LastRotation)
}

func (b *backend) connectionForStatic(ctx context.Context, r *store.StaticRole) (*connection.Conn, error) {
	conn, err := b.conns.Get(ctx)
	if err == nil && conn.Host != r.Host {
		return nil, problem.Invalidf("static role %q is at %s, for which the mount is no longer configured", r.Name, r.Host)
	}
	return conn, err
}

// rotateStatic changes a static role's password, and r with it. The caller
// holds the role's lock.
func (b *backend) rotateStatic(ctx context.Context, r *store.StaticRole, state *staticState) error {
	started := time.Now()
	conn, err := b.connectionForStatic(ctx, r)
	if err == nil {
		err = b.changePassword(ctx, passwordChange{
			conn: conn, account: r.AccountID, username: r.Username, state: r.ManagedPassword,
			policy: cmp.Or(r.PasswordPolicy, conn.PasswordPolicy),
			save: func(password store.ManagedPassword) error {
				r.ManagedPassword = password
				return b.staticRoles.Put(ctx, r)
			},
		})
	}
	if err != nil {
		if state.rotations.Add(err, started, rotationBackOff) == 1 {
			b.Logger().Error("a static role could not be rotated; see status", "name", r.Name, "error", err)
		}
		return fmt.Errorf("could not rotate static role %q: %w", r.Name, err)
	}
	state.rotations.Clear()
	state.signIns.Clear()
	b.events.Announce(ctx, "static-role-rotate", "static-creds/"+r.Name, "name", r.Name)
	return nil
}

func (b *backend) rotateStaticRolesIfDue(ctx context.Context) {
	names, err := b.staticRoles.Names(ctx)
	if err != nil {
		b.Logger().Warn("static roles are not rotated this minute", "error", err)
	}
	var group errgroup.Group
	group.SetLimit(parallelRotations)
	for _, name := range names {
		group.Go(func() error {
			// A role that cannot be read shows in status, like one that cannot be rotated.
			if r, _ := b.staticRoles.Find(ctx, name); r == nil || !instant.HasPassed(nextStaticRotation(r)) {
				return nil
			}
			return b.withStatic(ctx, name, func(r *store.StaticRole, state *staticState) error {
				if !instant.HasPassed(nextStaticRotation(r)) || state.rotations.Run().BackingOff() {
					return nil
				}
				return b.rotateStatic(ctx, r, state)
			})
		})
	}
	_ = group.Wait() // Each failure is logged once, and shows in status.
}
