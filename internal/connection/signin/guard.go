// Package signin alone decides whether a managed password may be tried, as
// Keepit may lock a name out. It sends at most three wrong passwords in a row
// for a name, and then tries that are minutes apart, whoever asks.
package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// Guards has a Guard for each name at each host.
type Guards struct{ byName sync.Map }

// Of returns a name's Guard.
func (gs *Guards) Of(host, name string) *Guard {
	known, ok := gs.byName.Load([2]string{host, name})
	if !ok { // Every call as the root comes here, and must not pay for a Guard.
		known, _ = gs.byName.LoadOrStore([2]string{host, name}, &Guard{name: name, turn: pace.NewLock()})
	}
	guard, _ := known.(*Guard)
	return guard
}

// Guard signs in with one name.
type Guard struct {
	name string
	// turn lets one sign-in out at a time, and guards last.
	turn pace.Lock
	last try

	mu  sync.Mutex
	run run
}

type try struct {
	at                time.Time
	password, account string
	err               error
}

// Answer is what sign-ins showed.
type Answer struct {
	// Password works, and is for Account.
	Password, Account string
	// Rejected were tried just now. Any other may have been held back.
	Rejected []string
}

// Find returns the one of passwords that works. If none does or may be tried,
// the error is a rejection. A sign-in begun after since serves in place of a new one.
func (g *Guard) Find(ctx context.Context, client keepitapi.Client, since time.Time, passwords ...string) (answer Answer, err error) {
	if g.turn.Acquire(ctx) != nil {
		return answer, keepitapi.NotMade("sign in", "the request ran out of time or was cancelled")
	}
	defer g.turn.Release()
	var retryAt time.Time
	for _, password := range g.now().likeliestFirst(passwords) {
		if at := g.now().notBefore(password); time.Now().Before(at) {
			retryAt = cmp.Or(retryAt, at)
			continue
		}
		outcome := g.try(ctx, client, since, password)
		if err = outcome.err; err == nil {
			answer.Password, answer.Account = password, outcome.account
		}
		if !keepitapi.IsRejection(err) {
			return answer, err
		}
		answer.Rejected = append(answer.Rejected, password)
	}
	return answer, cmp.Or(err, keepitapi.HeldBack(fmt.Sprintf("%d passwords in a row were rejected and, to avoid a lock-out, none is tried before %s (last: %v)",
		g.now().wrong, instant.Format(retryAt), g.now().cause)))
}

func (g *Guard) try(ctx context.Context, client keepitapi.Client, since time.Time, password string) try {
	if g.last.password == password && g.last.at.After(since) {
		return g.last
	}
	if g.InDoubt() {
		client = client.Once()
	}
	t := try{at: time.Now(), password: password}
	t.account, t.err = client.As(keepitapi.Credentials{Username: g.name, Password: password}).WhoAmI(ctx)
	g.note(func(r *run) { r.tried(password, t.err, time.Now()) })
	if !errors.Is(ctx.Err(), context.Canceled) { // One who gives up spoils the answer for no other.
		g.last = t
	}
	return t
}

// Await is Find where Keepit has just taken the first of passwords, and may need a moment to know it.
func (g *Guard) Await(ctx context.Context, client keepitapi.Client, since time.Time, passwords ...string) (Answer, error) {
	for pause := lagPause; ; pause *= 2 {
		g.note(func(r *run) { r.expect(passwords[0]) })
		answer, err := g.Find(ctx, client, since, passwords...)
		if answer.Password == passwords[0] || (err != nil && !keepitapi.IsRejection(err)) || pause > 2*lagPause || !pace.Pause(ctx, pause) {
			return answer, err
		}
		since = time.Now()
	}
}

// Sign makes a call with the one of passwords that works. It signs in first
// only if that is in doubt, so that many calls do not all fail.
func (g *Guard) Sign(ctx context.Context, client keepitapi.Client, passwords []string, send func(keepitapi.Credentials) error) error {
	var password string
	g.note(func(r *run) { password = r.trusted(passwords) })
	if password == "" {
		answer, err := g.Find(ctx, client, time.Now(), passwords...)
		if password = answer.Password; err != nil {
			return err
		}
	}
	err := send(keepitapi.Credentials{Username: g.name, Password: password})
	if keepitapi.IsRejection(err) {
		g.note(func(r *run) { r.callRejected(password, err, time.Now()) })
	}
	return err
}

// Admit gives one try, at once, to a password that an operator has given for
// the root, unless Keepit has rejected it: that is the way out of a dead root.
func (g *Guard) Admit(password string) { g.note(func(r *run) { r.admitted = password }) }

// InDoubt reports whether Keepit has rejected a password since it last accepted one.
func (g *Guard) InDoubt() bool { return g.now().wrong > 0 }

func (g *Guard) now() (present run) {
	g.note(func(r *run) { present = *r })
	return present
}

func (g *Guard) note(change func(*run)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change(&g.run)
}
