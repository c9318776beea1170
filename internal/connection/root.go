package connection

import (
	"context"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/connection/signin"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const (
	// usualDrain is how long a rotation waits for the calls that are in flight, unless Keepit is slow.
	usualDrain = 2 * time.Second
	// usualPause covers the wait for Keepit to know a new password, unless Keepit is slow.
	usualPause = 15 * time.Second
	// revocationPause is the longest that a pause delays a revocation.
	revocationPause = 2500 * time.Millisecond
	// Each call that is signed as the root holds one unit of the gate.
	wholeGate = 1 << 30
)

// Guard returns what decides whether a password may be tried for a name.
func (s *Source) Guard(host endpoint.URL, name string) *signin.Guard {
	return s.signIns.Of(string(host), name)
}

// rootIdentity signs as the mount's root. It looks the credentials up for each
// attempt, so that a call begun before a rotation still ends well after it.
type rootIdentity struct {
	connections *Source
	origin      *Conn
	// rotating is set for the rotation that has shut the gate.
	rotating bool
}

func (r rootIdentity) Sign(ctx context.Context, send func(keepitapi.Credentials) error) error {
	if r.rotating {
		// The only other password is the one that this call is to set, which cannot work yet.
		return withRootAdvice(r.signOnce(ctx, send))
	}
	if r.enterGate(ctx) {
		defer r.connections.gate.Release(1)
	} else if err := r.findPassword(ctx); err != nil {
		return withRootAdvice(err)
	}
	err := r.signOnce(ctx, send)
	if !keepitapi.IsRejection(err) && !keepitapi.IsHeldBack(err) {
		return err
	}
	// A rotation may have overtaken the call, or an update may have landed late.
	conn := r.latest(ctx)
	r.connections.Guard(conn.Host, conn.Username).AwaitUntried(ctx, conn.Candidates())
	if again := r.signOnce(ctx, send); !keepitapi.IsHeldBack(again) {
		err = again
	}
	return withRootAdvice(err)
}

// enterGate waits out a pause. A revocation has only seconds, so it does not wait for a rotation that is stuck.
func (r rootIdentity) enterGate(ctx context.Context) bool {
	if r.connections.gate.TryAcquire(1) {
		return true
	}
	if pace.PriorityOf(ctx) == pace.Revocation {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, revocationPause)
		defer cancel()
	}
	return r.connections.gate.Acquire(ctx, 1) == nil
}

// findPassword signs in before a call that goes ahead during a pause, so that many such calls do not all fail.
func (r rootIdentity) findPassword(ctx context.Context) error {
	if ctx.Err() != nil {
		return keepitapi.NotAsked("sign in", "the request ran out of time while the root credential was being rotated")
	}
	conn := r.latest(ctx)
	_, err := r.connections.Guard(conn.Host, conn.Username).Find(ctx, conn.Client, time.Now(), conn.Candidates()...)
	return err
}

func (r rootIdentity) signOnce(ctx context.Context, send func(keepitapi.Credentials) error) error {
	conn := r.latest(ctx)
	return r.connections.Guard(conn.Host, conn.Username).Sign(ctx, conn.Client, conn.Candidates(), send)
}

func withRootAdvice(err error) error {
	if !keepitapi.IsRejection(err) && !keepitapi.IsHeldBack(err) {
		return err
	}
	return fmt.Errorf("%w; Keepit rejects the mount's root credentials, so write working ones to config", err)
}

// latest returns the present connection, unless it is for another host: a
// password is only ever sent to the host that it was given for.
func (r rootIdentity) latest(ctx context.Context) *Conn {
	conn, err := r.connections.Get(ctx)
	if err == nil && conn.Host == r.origin.Host && conn.CACert == r.origin.CACert {
		return conn
	}
	return r.origin
}

// RootPause delays the calls that are signed as the root, so that they do not
// all fail to sign in at once while its password changes, and trip a lock-out.
// Nothing else depends on it: a call that is rejected tries the new credentials.
type RootPause struct {
	// Client signs as the root, and is not delayed.
	Client keepitapi.Client
	// IsDrained is set if the calls that were in flight have all finished.
	IsDrained bool
	// Resume ends the pause. It also ends by itself, while the calls still have time for Keepit's answer.
	Resume func()
}

// PauseRoot begins a pause, and gives the calls that are in flight a moment to finish.
func (s *Source) PauseRoot(ctx context.Context, conn *Conn) RootPause {
	// The drain and the pause may each take half of the time that a waiting call can spare.
	longest := max(conn.Timeout()-conn.Client.UsualDelay(), 0) / 2
	paused, reopen := context.WithCancel(s.lifetime)
	drained := make(chan struct{})
	// The semaphore serves in order, so it delays new calls even while this still waits for earlier ones.
	go func() {
		if s.gate.Acquire(paused, wholeGate) == nil {
			close(drained)
			<-paused.Done()
			s.gate.Release(wholeGate)
		}
	}()

	pause := RootPause{Client: conn.Client.As(rootIdentity{connections: s, origin: conn, rotating: true})}
	select {
	case <-drained:
		pause.IsDrained = true
	case <-time.After(min(conn.Patience(usualDrain), longest)):
	case <-ctx.Done():
	}
	timer := time.AfterFunc(min(conn.Patience(usualPause), longest), func() {
		// The update is still unanswered and may have landed, so the calls that waited share a sign-in first.
		s.Guard(conn.Host, conn.Username).ForgetLikely()
		reopen()
	})
	pause.Resume = func() {
		timer.Stop()
		reopen()
	}
	return pause
}
