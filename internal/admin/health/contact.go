package health

import (
	"context"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// contactMemory is how long an earlier call to Keepit stands in for a sign-in that has no answer yet.
const contactMemory = 5 * time.Minute

// contactState is what a report's sign-in showed of Keepit.
type contactState int

const (
	// notTried is for a mount without a config.
	notTried contactState = iota
	accepted
	// turnedAway is a Keepit that rejects the root credential, or asks for fewer calls.
	turnedAway
	unreachable
	// notAsked is a sign-in that the mount's own limits kept from being sent.
	notAsked
	// stillWaiting is one that Keepit has not answered yet, although its time is not over.
	stillWaiting
)

// Contact says how Keepit took a report's sign-in.
type Contact struct {
	// Reachable and Accepted say whether Keepit answers, and whether it accepts the root credential.
	Reachable bool
	Accepted  bool
	// Err says why the sign-in did not succeed.
	Err string

	state contactState
}

// Checked reports whether Reachable and Accepted come from a sign-in that ran its course.
func (c Contact) Checked() bool {
	return c.state == accepted || c.state == turnedAway || c.state == unreachable
}

// contactOf judges a sign-in that Keepit answered, or had all its time to answer.
func contactOf(err error) Contact {
	switch {
	case err == nil:
		return Contact{state: accepted, Reachable: true, Accepted: true}
	// A sign-in is held back only after Keepit has rejected earlier ones.
	case keepitapi.IsRejection(err), keepitapi.IsHeldBack(err), keepitapi.HasStatus(err, http.StatusTooManyRequests):
		return Contact{state: turnedAway, Reachable: true, Err: err.Error()}
	}
	return Contact{state: unreachable, Err: err.Error()}
}

func saysNothing(err error) bool { return keepitapi.IsNotAsked(err) && !keepitapi.IsHeldBack(err) }

// signIn signs in once. A Keepit that has been answering gets all of request_timeout, as it may
// only be slow. Any other is waited for briefly, and the sign-in goes on for the next report.
func (c *Checker) signIn(ctx context.Context, conn *connection.Conn) Contact {
	askedAt := time.Now()
	call := pace.NewSharedCall()
	call.Join(ctx)
	done := make(chan error, 1)
	go func() {
		_, err := conn.Client.Once().WhoAmI(call.Context(c.conns.Lifetime()))
		if !saysNothing(err) {
			c.signIns.Put(conn.Key(), contactOf(err), time.Now())
		}
		done <- err
	}()

	brief := time.After(conn.Patience(connection.SideQuestion))
	for {
		select {
		case err := <-done:
			if saysNothing(err) {
				return c.withoutAnswer(conn, call, askedAt)
			}
			return contactOf(err)
		case <-brief:
			_, isDown := c.lastOutage(conn)
			if call.OutFor() == 0 || isDown || conn.Client.LastAnswer().IsZero() {
				return c.withoutAnswer(conn, call, askedAt)
			}
		case <-ctx.Done():
			return c.withoutAnswer(conn, call, askedAt)
		}
	}
}

// lastOutage returns an earlier report's sign-in that did not reach Keepit, if Keepit has answered no call since.
func (c *Checker) lastOutage(conn *connection.Conn) (Contact, bool) {
	last, endedAt, _ := c.signIns.Peek(conn.Key())
	return last, last.state == unreachable && !conn.Client.LastAnswer().After(endedAt)
}

// withoutAnswer goes by Keepit's other calls, as a sign-in that was not asked or not waited for says nothing.
func (c *Checker) withoutAnswer(conn *connection.Conn, call *pace.SharedCall, askedAt time.Time) Contact {
	if outage, isDown := c.lastOutage(conn); isDown {
		return outage
	}
	contact := Contact{
		state:     notAsked,
		Reachable: time.Since(conn.Client.LastAnswer()) < contactMemory,
		Err:       "Keepit was not asked, as the mount's rate_limit or its other calls left no room",
	}
	if call.OutFor() > 0 {
		contact = Contact{
			state:     stillWaiting,
			Reachable: conn.Client.LastAnswer().After(askedAt),
			Err:       "could not check the credentials at Keepit: no answer in time",
		}
	}
	contact.Accepted = contact.Reachable && !c.conns.Guard(conn.Host, conn.Username).InDoubt()
	return contact
}
