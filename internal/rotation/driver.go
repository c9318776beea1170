// Package rotation changes the secrets of the root and of static roles.
// Wherever the process dies or storage fails, Vault is not locked out and no
// lease is ended.
package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/machine"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

var errNotTaken = problem.Upstreamf("Keepit acknowledged the new password but does not accept it; run selftest")

// Driver takes the machine's steps, for the root and for static roles alike.
type Driver struct {
	conns  *connection.Source
	probes *probe.Prober
	view   *server.View
	events *server.Events
	logger hclog.Logger
}

// NewDriver returns a mount's Driver.
func NewDriver(conns *connection.Source, probes *probe.Prober, view *server.View, events *server.Events, logger hclog.Logger) *Driver {
	return &Driver{conns, probes, view, events, logger}
}

// mayRotate fails for a copy of the mount, and for one that is being torn down.
func mayRotate(conn *connection.Conn) error { return cmp.Or(conn.Client.Closed(), conn.CheckOpen()) }

// warn also logs, as a rotation by the timetable has nobody to tell.
func (d *Driver) warn(w *problem.Warnings, text string, about ...any) {
	w.Warnf("%s", text)
	d.logger.Warn(text, about...)
}

func stateOf(p store.ManagedPassword) machine.State { return machine.StateOf(p, time.Now()) }

// change is one attempt to change a password in place.
type change struct {
	conn                      *connection.Conn
	account, username, policy string
	// stored is what storage holds, and before what it is to hold if the update is refused.
	stored, before store.ManagedPassword
	save           func(store.ManagedPassword) error
	// lookUp returns the token's entry in a listing, if it may be updated.
	lookUp func() (*keepitapi.ListedToken, error)
}

func (c *change) isRoot() bool { return c.username == c.conn.Username }

func (d *Driver) changePassword(ctx context.Context, c *change) error {
	var sendErr, signInErr error
	state, step := machine.Next(stateOf(c.stored), machine.Asked)
	for {
		var event machine.Event
		switch step {
		case machine.SendNew, machine.SendAgain:
			update, err := d.prepare(ctx, c, step)
			if err != nil {
				return err
			}
			signer := c.conn.Client
			if c.isRoot() {
				// Other calls signed as the root wait until it is known which password works.
				var resume func()
				signer, resume = d.conns.PauseRoot(ctx, c.conn)
				defer resume() // An attempt sends once.
			}
			sendErr = signer.UpdateToken(ctx, c.account, c.username, update)
			event = eventOf(sendErr)
		case machine.SignIn, machine.Await:
			event, signInErr = d.signIn(ctx, c, step)
		case machine.Finish:
			return c.save(machine.Finished(c.stored, time.Now()))
		case machine.Undo:
			return errors.Join(sendErr, c.save(c.before))
		case machine.Wait:
			return problem.Limitedf("Keepit left a change of this password unanswered, and it could still undo a new one; try again after %s", instant.Format(c.stored.LandsBy))
		case machine.Discount:
			sendErr = errors.Join(sendErr, c.save(machine.Discounted(c.stored, c.before, time.Now())))
			fallthrough
		default:
			return fmt.Errorf("%w; the change of password is tried again", cmp.Or(sendErr, signInErr, errNotTaken))
		}
		state, step = machine.Next(state, event)
	}
}

// prepare stores the pending password. Its update has the token's present
// limits, as leaving them out might clear them.
func (d *Driver) prepare(ctx context.Context, c *change, step machine.Step) (update keepitapi.TokenUpdate, err error) {
	c.before, update.Password = c.stored, c.stored.Pending
	if step == machine.SendNew {
		c.before.Pending = ""
		if update.Password, err = d.view.NewPassword(ctx, c.policy); err != nil {
			return update, err
		}
	}
	listed, err := c.lookUp()
	if err != nil {
		return update, err
	}
	if listed.OddExpires {
		return update, problem.Upstreamf("Keepit lists the token's expiry in an unknown form, so a change of password might not keep it")
	}
	// A disable, a move or a teardown may have begun meanwhile.
	if err := d.conns.Steady(ctx, c.conn, d.view.CheckUntainted); err != nil {
		return update, err
	}
	update.Lifetime, update.Expires = listed.Lifetime.Value(), instant.Format(listed.Expires)
	c.stored = machine.Sending(c.stored, update.Password, time.Now(), time.Now().Add(c.conn.Timeout()+evidence.LateWindow))
	return update, c.save(c.stored)
}

func eventOf(sendErr error) machine.Event {
	switch {
	case sendErr == nil:
		return machine.Acknowledged
	case keepitapi.MayLandLate(sendErr):
		return machine.Lost
	case keepitapi.MayHaveActed(sendErr):
		return machine.Failed
	}
	return machine.Refused
}

func (d *Driver) signIn(ctx context.Context, c *change, step machine.Step) (machine.Event, error) {
	guard := d.conns.Guard(c.conn.Host, c.username)
	find := guard.Find
	if step == machine.Await {
		find = guard.Await
	}
	switch answer, err := find(ctx, c.conn.Client, time.Now(), c.stored.Candidates()...); {
	case answer.Password == c.stored.Pending:
		return machine.InEffect, nil
	case err == nil:
		return machine.NotInEffect, nil
	case !keepitapi.IsRejection(err), c.isRoot():
		// Nobody can set the root's password again, so it forgets neither until one works.
		return machine.Untold, err
	case slices.Contains(answer.Rejected, c.stored.Pending):
		return machine.NotInEffect, nil
	default:
		return machine.HeldBack, err
	}
}

// Status says how the rotation of one secret stands.
type Status struct {
	Last, Next, ExpiresAt time.Time
	Err                   string
	// Failures counts those in a row.
	Failures int
	Paused   bool
}

// Status says how the root's rotation stands.
func (o *Root) Status(cfg *store.Config) Status {
	return Status{Last: cfg.LastRotation, Next: nextRootRotation(cfg), ExpiresAt: cfg.Root.ExpiresAt, Paused: cfg.Paused}.with(cfg.ManagedPassword, o.failures.Run())
}

func (s Status) with(password store.ManagedPassword, run pace.Run) Status {
	s.Err, s.Failures = run.Text(), run.Count
	if stateOf(password).IsUnfinished() {
		s.Next, s.Err = time.Now(), cmp.Or(s.Err, "a change of password is unfinished")
	}
	if !s.Next.IsZero() && run.RetryAt.After(s.Next) {
		s.Next = run.RetryAt
	}
	return s
}

// Statuses says how each static role's rotation stands.
func (s *Statics) Statuses(ctx context.Context) (map[string]Status, error) {
	names, err := s.roles.Names(ctx)
	statuses := make(map[string]Status, len(names))
	for _, name := range names {
		if r, err := s.roles.Find(ctx, name); err != nil {
			statuses[name] = Status{Err: err.Error()}
		} else if r != nil {
			statuses[name] = Status{Last: r.Since(), Next: nextOfStatic(r), ExpiresAt: r.ExpiresAt, Paused: r.Paused}.with(r.ManagedPassword, s.memoryOf(name).failures.Run())
		}
	}
	return statuses, err
}
