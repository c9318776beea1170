package keepitapi

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
)

const (
	// maxRetryAfter keeps one reply from holding up revocations for long.
	maxRetryAfter = 2 * time.Minute
	// delayMemory is how long Keepit is taken to be as quick or as slow as it last was.
	delayMemory = 10 * time.Minute
)

// Limiter returns the mount's rate limit, which is nil if it has none.
func (c Client) Limiter() *pace.Limiter { return c.transport.limiter }

// UsualDelay returns how long Keepit has lately taken to answer, or 0 if that
// is not known. It leaves out listings, whose time depends on their length.
func (c Client) UsualDelay() time.Duration { return c.transport.delay.usual() }

// LastAnswer returns when a call other than a listing last succeeded, or the zero time.
func (c Client) LastAnswer() time.Time {
	delay := &c.transport.delay
	delay.mu.Lock()
	defer delay.mu.Unlock()
	return delay.notedAt
}

// CheckRoom fails if a create that was made now could not get its turn in time.
// It lets a request that is bound to fail do so before it writes anything.
func (c Client) CheckRoom(ctx context.Context) error {
	if c.transport.limiter == nil || c.transport.limiter.HasRoom(ctx, c.transport.timeForReply()) {
		return nil
	}
	return noRoom("create a token")
}

func noRoom(op string) error {
	return NotAsked(op, "the mount's rate_limit leaves no room inside request_timeout; try again later")
}

// timeForReply is how much of a request's time a call needs after its turn. It always
// leaves time for a short wait, or one slow reply would have every queued call refused.
func (t *Transport) timeForReply() time.Duration { return min(t.delay.usual()*5/4, t.Timeout*3/4) }

// awaitTurn waits out Retry-After and the rate limit. It fails at once if the
// wait would leave no time for the reply. Background work may wait as long as its
// context lasts, and any other for the request timeout.
func (t *Transport) awaitTurn(ctx context.Context, call *call) error {
	quiet := t.quietFor(call.account)
	if ctx.Err() != nil {
		return NotAsked(call.op, outOfTime)
	}
	if quiet <= 0 && t.limiter == nil {
		return nil
	}

	bounded, cancel := context.WithTimeout(ctx, t.Timeout)
	defer cancel()
	if quiet > 0 && !pace.Pause(bounded, quiet) {
		// Keepit itself has asked for this, so it counts as Keepit's answer.
		reason := "Keepit's rate limit asks for no requests in the next " + quiet.Round(time.Second).String()
		return &callError{op: call.op, throttled: true, reason: reason}
	}
	if pace.PriorityOf(ctx) == pace.Background {
		bounded = ctx
	}
	switch {
	case t.limiter.Wait(bounded, t.timeForReply):
		return nil
	case t.limiter == nil, errors.Is(ctx.Err(), context.Canceled):
		return NotAsked(call.op, outOfTime)
	}
	return noRoom(call.op)
}

// quietFor returns how much is left of the Retry-After that holds for an account.
func (t *Transport) quietFor(account string) time.Duration {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return max(time.Until(t.quietUntil[""]), time.Until(t.quietUntil[account]))
}

func (t *Transport) noteRetryAfter(resp *http.Response, account string) {
	if resp.StatusCode != http.StatusTooManyRequests && resp.StatusCode != http.StatusServiceUnavailable {
		return
	}
	wait := retryAfter(resp.Header.Get("Retry-After"))
	if wait <= 0 {
		return
	}
	if t.Account == "" || account == t.Account {
		account = ""
	}
	until := time.Now().Add(min(wait, maxRetryAfter))

	t.mu.Lock()
	defer t.mu.Unlock()
	if until.After(t.quietUntil[account]) {
		t.quietUntil[account] = until
	}
}

// retryAfter reads the header, which has either seconds or a date.
func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if when, err := http.ParseTime(header); err == nil {
		return time.Until(when)
	}
	return 0
}

// delayEstimate follows how long Keepit takes to answer. It rises at once and
// falls by steps, so that it stays near the slower replies.
type delayEstimate struct {
	mu      sync.Mutex
	delay   time.Duration
	notedAt time.Time
}

func (d *delayEstimate) note(took time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.delay = max(took, (3*d.present()+took)/4)
	d.notedAt = time.Now()
}

func (d *delayEstimate) usual() time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.present()
}

func (d *delayEstimate) present() time.Duration {
	if time.Since(d.notedAt) > delayMemory {
		return 0
	}
	return d.delay
}
