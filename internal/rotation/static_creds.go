package rotation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

var errStaticRejected = errors.New("Keepit rejects the stored password") //nolint:staticcheck // Keepit is a name.

// signInCheck is the outcome of trying a static role's password.
type signInCheck struct {
	number   uint64
	password string
	works    bool
	err      error // Keepit did not say
}

// Working returns a static role whose password Keepit accepts. A role
// that is due is rotated first, so that a consumer which comes back at its ttl
// gets the next password and not one that is about to end.
func (s *Statics) Working(ctx context.Context, name string, w *problem.Warnings) (working *store.StaticRole, err error) {
	arrived := s.states.checksBegun(name)
	err = s.with(ctx, name, func(r *store.StaticRole, state *staticState) error {
		working = r
		conn, err := s.connectionFor(ctx, r)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(ctx, conn.Timeout()+connection.SideQuestion)
		defer cancel()

		if err := s.checkAlive(ctx, conn, r, state, arrived); err != nil {
			return err
		}
		var rotationErr error
		if instant.HasPassed(NextOfStatic(r)) {
			if run := state.rotations.Run(); run.BackingOff() {
				rotationErr = run.Err
			} else if rotationErr = s.rotateWithin(ctx, conn.Timeout(), r, state); rotationErr == nil {
				return nil
			}
			// After a failed write, only storage knows what it holds.
			if working, err = s.roles.Find(ctx, name); working == nil {
				return errors.Join(rotationErr, err)
			}
		}
		if err := s.ensureWorks(ctx, conn, working, state, arrived, w); err != nil {
			return err
		}
		if rotationErr != nil && instant.HasPassed(NextOfStatic(working)) {
			w.Warnf("the rotation is overdue, so this password may change at any moment: %s", rotationErr)
		}
		return nil
	})
	return working, err
}

func (s *Statics) rotateWithin(ctx context.Context, limit time.Duration, r *store.StaticRole, state *staticState) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return s.rotate(ctx, r, state)
}

// ensureWorks tries the stored password, and rotates if Keepit rejects it: a
// change has then landed unseen, or someone has changed it at Keepit.
func (s *Statics) ensureWorks(ctx context.Context, conn *connection.Conn, r *store.StaticRole, state *staticState, arrived uint64, w *problem.Warnings) error {
	if run := state.signIns.Run(); run.BackingOff() {
		return connection.HeldBack(run, "check the token at Keepit, then write to rotate-role/"+r.Name)
	}
	started := time.Now()
	if r.Password != "" {
		switch check := s.signIn(conn, r, state, arrived); {
		case check.works:
			state.signIns.Clear()
			return nil
		case check.err != nil && r.Pending != "":
			return fmt.Errorf("a rotation is unfinished, and it is unknown which password Keepit has: %w", check.err)
		case check.err != nil:
			w.Warnf("this is the last password that Keepit accepted, but it could not be checked just now: %s", check.err)
			return nil
		}
	}
	if r.IsManual() && r.Pending == "" && r.Password != "" {
		err := problem.Upstreamf("%w, and the role rotates only when it is told to; write to rotate-role/%s", errStaticRejected, r.Name)
		state.signIns.Add(err, started, connection.SignInBackOff)
		return err
	}
	if err := s.rotate(ctx, r, state); err != nil {
		state.signIns.Add(err, started, connection.SignInBackOff)
		return fmt.Errorf("%w, and %w", errStaticRejected, err)
	}
	return nil
}

// signIn shares one sign-in among the readers that were waiting when it began.
func (s *Statics) signIn(conn *connection.Conn, r *store.StaticRole, state *staticState, arrived uint64) signInCheck {
	if state.lastCheck.number > arrived && state.lastCheck.password == r.Password {
		return state.lastCheck
	}
	// One reader who gives up must not spoil the answer for the others.
	ctx, cancel := s.conns.Detach(connection.SideQuestion)
	defer cancel()
	check := signInCheck{number: state.checks.Add(1), password: r.Password}
	check.works, check.err = conn.Client.Once().Accepts(ctx, keepitapi.Credentials{Username: r.Username, Password: r.Password})
	state.lastCheck = check
	return check
}
