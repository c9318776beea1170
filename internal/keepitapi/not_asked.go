package keepitapi

import (
	"context"
	"errors"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
)

// notAskedError is a call that the engine held back, queued for too long or gave
// up on. It is no callError, so no question about Keepit's answer is true of it.
type notAskedError struct {
	op, reason string
	// sent is set if the engine gave up on a request that may have reached Keepit.
	sent bool
	// heldBack is set for a sign-in that could have caused a lock-out.
	heldBack bool
}

func (e *notAskedError) Error() string { return "could not " + e.op + " at Keepit: " + e.reason }

func (*notAskedError) Is(target error) bool { return target == pace.ErrNotAsked }

// CallerStatus is 429 where the engine's pacing is the whole cause.
func (e *notAskedError) CallerStatus() int {
	if e.sent || e.heldBack {
		return http.StatusBadGateway
	}
	return http.StatusTooManyRequests
}

// NotAsked stands for a call that the engine did not make.
func NotAsked(op, reason string) error { return &notAskedError{op: op, reason: reason} }

// GaveUp stands for a call whose answer was not waited for, or not for long enough.
func GaveUp(op string) error { return &notAskedError{op: op, reason: noAnswer, sent: true} }

// SignInHeldBack stands for a sign-in that is not made, as Keepit might lock the name out.
func SignInHeldBack(reason string) error {
	return &notAskedError{op: "sign in", reason: reason, heldBack: true}
}

// IsNotAsked reports whether an error comes from the engine's own pacing or
// impatience. It then says nothing of Keepit, and must be handled before an error is judged.
func IsNotAsked(err error) bool { return errors.Is(err, pace.ErrNotAsked) }

// IsHeldBack reports whether a call was not made because its sign-in could have caused a lock-out.
func IsHeldBack(err error) bool {
	e, ok := errors.AsType[*notAskedError](err)
	return ok && e.heldBack
}

func wasGivenUpOn(err error) bool {
	e, ok := errors.AsType[*notAskedError](err)
	return ok && e.sent
}

const (
	noAnswer  = "no answer in time"
	outOfTime = "the request ran out of time or was cancelled"
)

// Unanswered returns the error of a call that its caller stopped waiting for when
// it had been out for the given time. That is Keepit's failure only if Keepit had a
// fair chance: all of the caller's patience, or half of the request timeout.
func (c Client) Unanswered(ctx context.Context, op string, outFor time.Duration) error {
	fairChance := c.transport.Timeout / 2
	if patience, ok := pace.PatienceOf(ctx); ok {
		fairChance = min(fairChance, patience)
	}
	switch {
	case outFor == 0:
		return NotAsked(op, outOfTime)
	case outFor < fairChance:
		return GaveUp(op)
	}
	return &callError{op: op, sent: true, reason: noAnswer}
}
