package connection

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// SignInBackOff spaces out sign-ins with a password that Keepit has rejected,
// as it may lock an account after too many.
var SignInBackOff = pace.BackOff{Free: 2, First: 15 * time.Second, Longest: 15 * time.Minute}

// rootBackOff starts sooner, as the root's first rejection takes two sign-ins.
var rootBackOff = pace.BackOff{Free: 1, First: SignInBackOff.First, Longest: SignInBackOff.Longest}

// rootIdentity signs as the mount's root. It looks the credentials up for each
// attempt, so that a call begun before a rotation still ends well after it.
type rootIdentity struct {
	connections *Source
	origin      *Conn
}

func (r rootIdentity) Sign(ctx context.Context, send func(keepitapi.Credentials) error) error {
	if err := r.connections.gate.enter(ctx); err != nil {
		return keepitapi.NotMade("sign in", "the request ran out of time or was cancelled")
	}
	defer r.connections.gate.leave()

	conn := r.latest(ctx)
	if run := conn.rejections.Run(); run.BackingOff() {
		return HeldBack(run, "write working credentials to config")
	}
	started := time.Now()
	var tried []keepitapi.Credentials
	var err error
	for {
		candidates := conn.candidates()
		next := slices.IndexFunc(candidates, func(c keepitapi.Credentials) bool { return !slices.Contains(tried, c) })
		if next < 0 {
			conn.rejections.Add(err, started, rootBackOff)
			return fmt.Errorf("%w; Keepit rejects the mount's root credentials, so write working ones to config", err)
		}
		who := candidates[next]
		if err = send(who); !keepitapi.IsRejection(err) {
			if err == nil {
				conn.rejections.Clear()
				conn.pendingWorks.Store(who.Password == conn.Pending)
			}
			return err
		}
		tried = append(tried, who)
		conn = r.latest(ctx)
	}
}

// latest returns the present connection, unless it is for another host: a
// password is only ever sent to the host that it was given for.
func (r rootIdentity) latest(ctx context.Context) *Conn {
	if conn, err := r.connections.Get(ctx); err == nil && conn.Host == r.origin.Host && conn.CACert == r.origin.CACert {
		return conn
	}
	return r.origin
}

// candidates returns the credentials that may be the root's, likeliest first.
// There are two while a change of password is unfinished.
func (c *Conn) candidates() []keepitapi.Credentials {
	stored, pending := c.Credentials(), keepitapi.Credentials{Username: c.Username, Password: c.Pending}
	switch {
	case c.Pending == "":
		return []keepitapi.Credentials{stored}
	case c.pendingWorks.Load():
		return []keepitapi.Credentials{pending, stored}
	default:
		return []keepitapi.Credentials{stored, pending}
	}
}

// WasRejected reports whether Keepit rejected the root at its last use.
func (c *Conn) WasRejected() bool { return c.rejections.Run().Count > 0 }

// PauseRoot lets calls signed as the root finish, and delays new ones until
// resume is called. It leaves them at least half of their time.
func (s *Source) PauseRoot(ctx context.Context, conn *Conn) (resume func()) {
	return s.gate.shut(ctx, min(longestPause, conn.Timeout()/2))
}

// ExpectPending makes calls try the pending password first.
func (s *Source) ExpectPending() {
	if conn := s.current.Load(); conn != nil {
		conn.pendingWorks.Store(true)
	}
}

// HeldBack stands in for a sign-in that is not made.
func HeldBack(run pace.Run, remedy string) error {
	return keepitapi.HeldBack(fmt.Sprintf("the password was rejected %d times in a row and, to avoid a lock-out, is not tried again before %s; %s (last: %s)",
		run.Count, instant.Format(run.RetryAt), remedy, run.Text()))
}

const (
	longestDrain = 2 * time.Second
	// longestPause covers the wait for Keepit to know a new password.
	longestPause = 15 * time.Second
)

// rootGate lets a rotation wait for calls in flight and delay new ones for a
// moment, so that they do not all fail to sign in at once and trip a lock-out.
// Nothing else depends on it: a call that is rejected tries the new credentials.
type rootGate struct{ calls *semaphore.Weighted }

func newRootGate() *rootGate { return &rootGate{semaphore.NewWeighted(math.MaxInt32)} }

func (g *rootGate) enter(ctx context.Context) error { return g.calls.Acquire(ctx, 1) }

func (g *rootGate) leave() { g.calls.Release(1) }

// shut closes the gate until reopen is called or longest has passed.
func (g *rootGate) shut(ctx context.Context, longest time.Duration) (reopen func()) {
	ctx, cancel := context.WithTimeout(ctx, longestDrain)
	defer cancel()
	if g.calls.Acquire(ctx, math.MaxInt32) != nil {
		return func() {}
	}
	open := sync.OnceFunc(func() { g.calls.Release(math.MaxInt32) })
	timer := time.AfterFunc(longest, open)
	return func() {
		timer.Stop()
		open()
	}
}
