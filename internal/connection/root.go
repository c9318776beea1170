package connection

import (
	"context"
	"fmt"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/connection/signin"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const (
	// usualDrain is how long a rotation waits for the calls that are in flight, unless Keepit is slow.
	usualDrain = 2 * time.Second
	// usualPause covers the wait for Keepit to know a new password, unless Keepit is slow.
	usualPause = 15 * time.Second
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
	if r.connections.gate.Acquire(ctx, 1) != nil {
		return keepitapi.NotAsked("sign in", "the request ran out of time or was cancelled")
	}
	defer r.connections.gate.Release(1)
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

// PauseRoot lets calls signed as the root finish, and delays all but those of
// client until resume is called, so that they do not all fail to sign in at once
// and trip a lock-out. It leaves them the time that Keepit needs to answer. Nothing else
// depends on it: a call that is rejected tries the new credentials.
func (s *Source) PauseRoot(ctx context.Context, conn *Conn) (client keepitapi.Client, resume func()) {
	client = conn.Client.As(rootIdentity{connections: s, origin: conn, rotating: true})
	// The drain and the pause may each take half of the time that a waiting call can spare.
	longest := max(conn.Timeout()-conn.Client.UsualDelay(), 0) / 2
	ctx, cancel := context.WithTimeout(ctx, min(conn.Patience(usualDrain), longest))
	defer cancel()
	if s.gate.Acquire(ctx, wholeGate) != nil {
		return client, func() {}
	}
	open := sync.OnceFunc(func() { s.gate.Release(wholeGate) })
	timer := time.AfterFunc(min(conn.Patience(usualPause), longest), open)
	return client, func() {
		timer.Stop()
		open()
	}
}
