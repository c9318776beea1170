package rotation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/tokens"
)

// passwordChange changes the password of the root or of a static role in place.
//
// The new password is stored as pending before Keepit is asked, so at every
// moment storage holds the one that works. A change that was cut short is
// finished with the same pending password, which makes repeating it harmless.
type passwordChange struct {
	conn              *connection.Conn
	account, username string
	policy            string
	state             store.ManagedPassword
	save              func(store.ManagedPassword) error
	// lookUp returns the token's entry in a listing, if it may be updated.
	lookUp func() (*keepitapi.ListedToken, error)
	// root is set for the root, whose calls in flight use the old password.
	root *connection.Source
}

// checkSettled refuses a new change while an earlier request may still land:
// it would put back a password that Vault no longer holds.
func checkSettled(p store.ManagedPassword) error {
	if p.Pending == "" && p.Unanswered > 0 && !instant.HasPassed(p.LandsBy) {
		return problem.Limitedf("Keepit left a change of this password unanswered, and it could still undo a new one; try again after %s", instant.Format(p.LandsBy))
	}
	return nil
}

func changePassword(ctx context.Context, passwords server.Passwords, c passwordChange) (err error) {
	if err := checkSettled(c.state); err != nil {
		return err
	}
	if instant.HasPassed(c.state.LandsBy) {
		c.state.Unanswered = 0
	}
	firstTry := c.state.Pending == ""
	if firstTry {
		if c.state.Pending, err = passwords.New(ctx, c.policy); err != nil {
			return err
		}
	} else if landed, err := c.conn.Client.Accepts(ctx, c.with(c.state.Pending)); err != nil {
		return err
	} else if landed {
		return c.finish()
	}

	update, err := c.update()
	if err != nil {
		return err
	}
	before := c.state
	c.state.Unanswered++
	c.state.LandsBy = time.Now().Add(c.conn.Timeout() + tokens.LateWindow)
	if err := c.save(c.state); err != nil {
		return err
	}

	signer := c.conn.Client
	if c.root != nil {
		// Calls signed as the root wait until it is known which password works,
		// so this one names its credentials.
		defer c.root.PauseRoot(ctx, c.conn)()
		signer = signer.As(c.with(c.state.Password))
	}
	err = signer.UpdateToken(ctx, c.account, c.username, update)
	if err != nil && !keepitapi.MayHaveActed(err) {
		// Only a password that Keepit has never been sent can safely be forgotten.
		if firstTry {
			before.Pending = ""
		}
		return errors.Join(err, c.save(before))
	}
	return c.confirm(ctx, err)
}

// update sends the token's present limits again, as leaving them out might clear them.
func (c *passwordChange) update() (keepitapi.TokenUpdate, error) {
	listed, err := c.lookUp()
	if err != nil {
		return keepitapi.TokenUpdate{}, err
	}
	if listed.OddExpires {
		return keepitapi.TokenUpdate{}, problem.Upstreamf("Keepit lists the token's expiry in an unknown form, so a change of password might not keep it")
	}
	return keepitapi.TokenUpdate{Password: c.state.Pending, Lifetime: listed.Lifetime.Value(), Expires: instant.Format(listed.Expires)}, nil
}

func (c *passwordChange) with(password string) keepitapi.Credentials {
	return keepitapi.Credentials{Username: c.username, Password: password}
}

// confirm believes only a sign-in: Keepit may acknowledge a change and ignore
// it, or make one and lose the reply.
func (c *passwordChange) confirm(ctx context.Context, sendErr error) error {
	accepts := c.conn.Client.Accepts
	if sendErr == nil {
		accepts = c.conn.Client.AcceptsSoon
	}
	landed, err := accepts(ctx, c.with(c.state.Pending))
	if c.root != nil && (landed || (err != nil && sendErr == nil)) {
		c.root.ExpectPending()
	}
	switch {
	case landed:
		return c.finish()
	case err != nil:
		return fmt.Errorf("%w; the change of password is finished once Keepit answers", errors.Join(sendErr, err))
	case sendErr == nil:
		if c.state.Password != "" {
			// A sign-in that works ends the run of failures that counts toward a lock-out.
			_, _ = c.conn.Client.Once().Accepts(ctx, c.with(c.state.Password))
		}
		return problem.Upstreamf("Keepit acknowledged the new password but does not accept it; run selftest")
	case !keepitapi.MayLandLate(sendErr):
		c.state.Unanswered--
		sendErr = errors.Join(sendErr, c.save(c.state))
	}
	return fmt.Errorf("%w; the change of password is tried again", sendErr)
}

// finish stores the pending password as the present one. That it works
// accounts for one of the requests that were sent.
func (c *passwordChange) finish() error {
	done := store.ManagedPassword{Password: c.state.Pending, LastRotation: time.Now()}
	if c.state.Unanswered > 1 {
		done.Unanswered, done.LandsBy = c.state.Unanswered-1, c.state.LandsBy
	}
	return c.save(done)
}
