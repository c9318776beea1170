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
	"vault-plugin-secrets-keepit/internal/connection/signin"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/machine"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// Driver takes the steps that package machine names, for the root and for static roles alike.
type Driver struct {
	conns  *connection.Source
	probes *probe.Prober
	view   *server.View
	events *server.Events
	logger hclog.Logger
}

// NewDriver returns a mount's Driver.
func NewDriver(
	conns *connection.Source, probes *probe.Prober, view *server.View, events *server.Events, logger hclog.Logger,
) *Driver {
	return &Driver{conns: conns, probes: probes, view: view, events: events, logger: logger}
}

var (
	errNotTaken      = problem.Upstreamf("Keepit acknowledged the new password but does not accept it; run selftest")
	errCallsInFlight = keepitapi.NotAsked("change a password",
		"other calls are still waiting for Keepit and would be rejected, so the rotation is put off")
)

// mayRotate fails for a copy of the mount, and for one that is being torn down.
func mayRotate(conn *connection.Conn) error { return cmp.Or(conn.Client.Closed(), conn.CheckOpen()) }

// aheadOfRequests is for a rotation on request. That is the remedy for a leaked
// password, so no storm of requests for tokens may keep it from the rate limit.
func aheadOfRequests(ctx context.Context) context.Context { return pace.AtLeast(ctx, pace.Finishing) }

// warn also logs the warning, as a rotation in the background has no caller to tell.
func (d *Driver) warn(w *problem.Warnings, text string, about ...any) {
	w.Warnf("%s", text)
	d.logger.Warn(text, about...)
}

func stateOf(p store.ManagedPassword) machine.State { return machine.StateOf(p, time.Now()) }

// cause is why a secret is rotated, for the log.
type cause string

const (
	causeRequest         cause = "request"
	causeDue             cause = "due"
	causeUnfinished      cause = "unfinished"
	causeTakeOver        cause = "take-over"
	causeChangedAtKeepit cause = "changed at Keepit"
	causeRenewal         cause = "renewal"
)

// causeOfDue returns the cause of a rotation that nobody has asked for.
func causeOfDue(p store.ManagedPassword) cause {
	if stateOf(p).IsUnfinished() {
		return causeUnfinished
	}
	return causeDue
}

// change is one attempt to change a password in place.
type change struct {
	conn     *connection.Conn
	account  string
	username string
	policy   string
	// stored is what storage holds now.
	stored store.ManagedPassword
	// before is what storage is to hold again if Keepit refuses the update.
	before store.ManagedPassword
	save   func(store.ManagedPassword) error
	// canWait is set if the change is to be put off while other calls of the root are in flight.
	canWait bool
	// lookUp returns the token's entry in a listing, and fails if the token must not be updated.
	lookUp func() (*keepitapi.ListedToken, error)
}

func (c *change) isRoot() bool { return c.username == c.conn.Username }

// changePassword takes the machine's steps until one of them ends the attempt.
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
			// Once a password is pending, the rest goes before new requests at the rate limit.
			ctx = pace.AtLeast(ctx, pace.Finishing)
			pause := connection.RootPause{Client: c.conn.Client, IsDrained: true}
			if c.isRoot() {
				// Other calls signed as the root wait until it is known which password works.
				pause = d.conns.PauseRoot(ctx, c.conn)
				defer pause.Resume() // An attempt sends only once, so this runs only once.
			}
			sendErr = errCallsInFlight
			if pause.IsDrained || !c.canWait {
				sendErr = pause.Client.UpdateToken(ctx, c.account, c.username, update)
			}
			event = eventOfUpdate(sendErr)
		case machine.SignIn, machine.Await:
			event, signInErr = d.signIn(ctx, c, state, step)
		case machine.Finish:
			return c.save(machine.Finished(c.stored, time.Now()))
		case machine.Undo:
			return errors.Join(sendErr, c.save(c.before))
		case machine.Wait:
			return problem.Limitedf("an earlier change of this password may yet take effect at Keepit, "+
				"and it could still undo a new one; try again after %s", instant.Format(c.stored.LandsBy))
		case machine.Discount:
			saveErr := c.save(machine.Discounted(c.stored, c.before, time.Now()))
			return unfinished(errors.Join(sendErr, saveErr))
		default:
			return unfinished(cmp.Or(sendErr, signInErr, errNotTaken))
		}
		state, step = machine.Next(state, event)
	}
}

func unfinished(cause error) error {
	return fmt.Errorf("%w; the change of password is tried again", cause)
}

// prepare stores the pending password, and returns the update that sets it. The
// update repeats the token's present limits, as leaving them out might clear them.
func (d *Driver) prepare(ctx context.Context, c *change, step machine.Step) (update keepitapi.TokenUpdate, err error) {
	c.before = c.stored
	update.Password = c.stored.Pending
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
		return update, problem.Upstreamf(
			"Keepit lists the token's expiry in an unknown form, so a change of password might not keep it")
	}
	// A disable, a move or a teardown may have begun meanwhile.
	if err := d.conns.Steady(ctx, c.conn, d.view.CheckUntainted); err != nil {
		return update, err
	}
	update.Lifetime = listed.Lifetime.Value()
	update.Expires = instant.Format(listed.Expires)
	landsBy := time.Now().Add(c.conn.Timeout() + evidence.LateWindow)
	c.stored = machine.Sending(c.stored, update.Password, time.Now(), landsBy)
	return update, c.save(c.stored)
}

// eventOfUpdate says what the outcome of an update means to the machine.
func eventOfUpdate(err error) machine.Event {
	switch {
	case err == nil:
		return machine.Acknowledged
	case keepitapi.MayLandLate(err):
		return machine.Lost
	case keepitapi.MayHaveActed(err):
		return machine.Failed
	}
	return machine.Refused
}

// signIn finds out whether the pending password is in effect.
func (d *Driver) signIn(ctx context.Context, c *change, state machine.State, step machine.Step) (machine.Event, error) {
	answer, err := d.findPassword(ctx, c, state, step)
	switch {
	case answer.Password == c.stored.Pending:
		return machine.InEffect, nil
	case err == nil:
		return machine.NotInEffect, nil
	case c.isRoot(), !keepitapi.IsRejection(err) && !keepitapi.IsHeldBack(err):
		// Nobody can set the root's password again, so it forgets neither until one works.
		return machine.Untold, err
	case slices.Contains(answer.Rejected, c.stored.Pending):
		return machine.NotInEffect, nil
	default:
		return machine.HeldBack, err
	}
}

func (d *Driver) findPassword(
	ctx context.Context, c *change, state machine.State, step machine.Step,
) (signin.Answer, error) {
	guard := d.conns.Guard(c.conn.Host, c.username)
	switch {
	case step == machine.Await:
		return guard.Await(ctx, c.conn.Client, c.stored.Candidates()...)
	case state == machine.Stalled:
		// The pending password is about to be forgotten, which only its own rejection justifies.
		return guard.FindPending(ctx, c.conn.Client, c.stored.Candidates()...)
	}
	// If an old password works only from Keepit's memory, the pending one is merely sent again.
	return guard.Find(ctx, c.conn.Client, time.Now(), c.stored.Candidates()...)
}
