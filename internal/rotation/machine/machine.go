// Package machine names the states of a password that Vault changes in place,
// and says what comes next. It does no I/O. At every step, storage holds the
// password that works, and any that a request on its way could still set.
package machine

import (
	"time"

	"vault-plugin-secrets-keepit/internal/store"
)

// State is how a password stands.
type State string

// The states that storage can hold, and the two that last only from an update to the sign-in after it.
const (
	Unknown  State = "unknown"  // a take-over has sent nothing yet
	Settled  State = "settled"  // there is one password
	Settling State = "settling" // there is one, and a repeat of its update may still land
	Changing State = "changing" // a pending one may be in effect, or take effect
	Closing  State = "closing"  // the same for its last seconds, in which it is not sent again
	Stalled  State = "stalled"  // a pending one may be in effect, but can no longer take effect

	Sent     State = "sent"     // the update is out, and may take effect for a while
	Answered State = "answered" // Keepit itself has answered it with a failure
)

// closingTime is the least time that an update which Keepit has failed on is given to show its effect.
const closingTime = 30 * time.Second

// StateOf returns the state of a stored password, whichever release stored it.
func StateOf(p store.ManagedPassword, now time.Time) State {
	mayLand := now.Before(p.LandsBy)
	switch {
	case p.Pending != "" && p.LandsBy.Sub(now) > closingTime:
		return Changing
	case p.Pending != "" && mayLand:
		return Closing
	case p.Pending != "":
		return Stalled
	case p.Password == "":
		return Unknown
	case p.Unanswered > 0 && mayLand:
		return Settling
	}
	return Settled
}

// IsUnfinished reports whether a change was begun, which is then due whatever the timetable says.
func (s State) IsUnfinished() bool { return s != Settled && s != Settling }

// Event is what has just happened.
type Event string

// The events.
const (
	Asked        Event = "asked"         // a rotation is wanted
	Acknowledged Event = "acknowledged"  // Keepit says that it made the update
	Refused      Event = "refused"       // Keepit surely did not make it
	Failed       Event = "failed"        // Keepit answered with a failure, and may have made it
	Lost         Event = "lost"          // the update may still be on its way
	InEffect     Event = "in effect"     // the pending password works
	NotInEffect  Event = "not in effect" // it is rejected, or the old one works
	HeldBack     Event = "held back"     // a sign-in now could cause a lock-out
	Untold       Event = "untold"        // a sign-in told nothing
)

// Step is what to do next.
type Step string

// The steps. The first four end with an event, and the others end the attempt.
const (
	SendNew   Step = "send new"   // store a new pending password, then send it
	SendAgain Step = "send again" // the same with the present one, which is harmless to repeat
	SignIn    Step = "sign in"    // find out which password works
	Await     Step = "await"      // the same, allowing for Keepit's lag
	Finish    Step = "finish"     // store Finished
	Undo      Step = "undo"       // store what there was before the update
	Discount  Step = "discount"   // store Discounted
	Wait      Step = "wait"       // refuse, as a late update would undo a new one
	Stop      Step = "stop"       // leave storage as it is for the next attempt
)

// Next returns the step for an event, and the state in which to take it. Only a
// sign-in is believed: Keepit may acknowledge an update and ignore it, or make one and lose the reply.
func Next(s State, e Event) (State, Step) {
	pending := s == Changing || s == Closing || s == Stalled
	updated := s == Sent || s == Answered
	switch {
	case s == Settling && e == Asked, s == Closing && (e == NotInEffect || e == HeldBack):
		return s, Wait
	case (s == Settled || s == Unknown) && e == Asked, s == Stalled && e == NotInEffect:
		return Sent, SendNew
	case pending && e == Asked, s == Sent && e == Lost:
		return s, SignIn
	case pending && (e == NotInEffect || e == HeldBack):
		return Sent, SendAgain
	case s == Sent && e == Acknowledged:
		return s, Await
	case s == Sent && e == Failed:
		return Answered, SignIn
	case s == Sent && e == Refused:
		return s, Undo
	case (pending || updated) && e == InEffect:
		return s, Finish
	case s == Answered && (e == NotInEffect || e == HeldBack):
		return s, Discount
	}
	return s, Stop
}

// Sending is what to store before pending is sent in a request that may land until landsBy.
func Sending(p store.ManagedPassword, pending string, now, landsBy time.Time) store.ManagedPassword {
	if !now.Before(p.LandsBy) {
		p.Unanswered = 0
	}
	p.Pending = pending
	p.Unanswered++
	p.LandsBy = landsBy
	return p
}

// Discounted takes the last request as answered, so that only earlier ones can
// land late. It leaves a minute for one that was made all the same to show.
// A repeat gets only closingTime, so that no run of repeats keeps a password pending for ever.
func Discounted(p, before store.ManagedPassword, now time.Time) store.ManagedPassword {
	p.Unanswered--
	p.LandsBy = now.Add(time.Minute)
	if before.Pending == p.Pending {
		p.LandsBy = now.Add(closingTime)
	}
	if before.LandsBy.After(p.LandsBy) {
		p.LandsBy = before.LandsBy
	}
	return p
}

// Finished makes the pending password the present one. That it works accounts for one of the requests.
func Finished(p store.ManagedPassword, now time.Time) store.ManagedPassword {
	done := store.ManagedPassword{Password: p.Pending, LastRotation: now}
	if p.Unanswered > 1 {
		done.Unanswered = p.Unanswered - 1
		done.LandsBy = p.LandsBy
	}
	return done
}
