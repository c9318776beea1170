package keepitapi

import (
	"context"
	"math/rand/v2"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
)

const (
	// MaxAttempts is how often a call is made while Keepit fails.
	MaxAttempts        = 4
	maxLimitedAttempts = 10
	// failureMemory is how long after its last failure a call is not repeated.
	failureMemory = 5 * time.Minute
)

// do makes a call with its retries. Keepit has the request timeout for them, or
// the patience of ctx, counted from the call's first turn at the rate limit.
func (c Client) do(ctx context.Context, call *call) error {
	if c.transport.Closed != nil {
		return c.transport.Closed
	}
	if !call.signInOnly {
		if err := CheckAccountID(call.account); err != nil {
			return err
		}
	}
	if err := c.transport.awaitTurn(ctx, call); err != nil {
		return err
	}

	timeout := c.transport.Timeout
	if patience, ok := pace.PatienceOf(ctx); ok {
		timeout = min(timeout, patience)
	}
	started := time.Now()
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := c.repeat(limited, call)

	// If the caller's time ended the call, Keepit may have had too little of it.
	if failure := asKeepitError(err); failure != nil && failure.cutOff && ctx.Err() != nil {
		if !failure.sent {
			return c.unconnected(ctx, failure, time.Since(started))
		}
		return c.Unanswered(ctx, call.op, max(time.Since(started), time.Nanosecond))
	}
	return err
}

// unconnected is Unanswered for a call that ended before it had a connection, and so did nothing.
func (c Client) unconnected(ctx context.Context, failure *callError, waited time.Duration) error {
	if IsNotAsked(c.Unanswered(ctx, failure.op, waited)) {
		return NotAsked(failure.op, "there was no connection in time")
	}
	return failure
}

// repeat makes the attempts of a call that has had its first turn.
func (c Client) repeat(ctx context.Context, call *call) error {
	signing := ctx
	if c.transport.limiter != nil {
		// A sign-in that an attempt needs must not go to the back of the queue.
		signing = pace.AtLeast(ctx, pace.Finishing)
	}
	for attempt := 1; ; attempt++ {
		err := c.identity.Sign(signing, func(who Credentials) error { return c.send(signing, who, call) })
		failure := asKeepitError(err)
		if failure == nil || !c.worthRetrying(call, failure, attempt) {
			c.transport.noteOutcome(call, err, attempt)
			return err
		}
		mean := 100 * time.Millisecond << attempt
		pause := mean/2 + rand.N(mean) //nolint:gosec // It only spreads retries.
		if !pace.Pause(ctx, pause) || c.transport.awaitTurn(ctx, call) != nil {
			c.transport.noteOutcome(call, err, attempt)
			return err
		}
	}
}

// worthRetrying never repeats a create or an update that Keepit may have acted on.
func (c Client) worthRetrying(call *call, failure *callError, attempt int) bool {
	switch {
	case c.transport.keepsFailing(call):
		return false
	case failure.status == http.StatusTooManyRequests:
		return attempt < maxLimitedAttempts
	case c.noRetries, attempt >= MaxAttempts, failure.permanent:
		return false
	case !failure.sent:
		return true
	}
	return call.isRepeatable() && MayHaveActed(failure)
}

// failingCall is a kind of call in one account.
type failingCall struct{ name, account string }

// keepsFailing reports whether retries were of no use for the last call of this
// kind in this account. Each caller then makes one attempt, so that a Keepit that
// fails is asked less, and the first call after its recovery still works.
func (t *Transport) keepsFailing(call *call) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	failedAt, failed := t.failing[failingCall{name: call.name, account: call.account}]
	return failed && time.Since(failedAt) < failureMemory
}

// noteOutcome keeps what keepsFailing goes by.
func (t *Transport) noteOutcome(call *call, err error, attempts int) {
	wasFailing := t.keepsFailing(call)
	failure := asKeepitError(err)
	fails := failure != nil && !IsRefusal(err) && !failure.rejected
	if IsNotAsked(err) || (!wasFailing && (!fails || attempts < MaxAttempts)) {
		return
	}

	key := failingCall{name: call.name, account: call.account}
	t.mu.Lock()
	defer t.mu.Unlock()
	if fails {
		t.failing[key] = time.Now()
	} else {
		delete(t.failing, key)
	}
}
