// Package signin alone decides whether a managed password may be tried, as
// Keepit may lock a name out. It sends at most three wrong passwords in a row
// for a name, the third 15 seconds after the second, and then tries that are
// minutes apart. Beyond those, a password that an operator gives or that Keepit
// has just acknowledged gets one try. A sign-in that is held back is no rejection.
package signin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const (
	// lagPause is how long Keepit is first given to know a new password. The second pause is twice as long.
	lagPause = 4 * time.Second
	// passAfter is how long a revocation waits for an earlier sign-in, and passingPatience for its own after that.
	passAfter       = time.Second
	passingPatience = 4 * time.Second
)

// Guards has a Guard for each name at each host.
type Guards struct{ byName sync.Map }

// Of returns a name's Guard.
func (gs *Guards) Of(host, name string) *Guard {
	known, ok := gs.byName.Load([2]string{host, name})
	if !ok { // Every call as the root comes here, and must not allocate a Guard.
		guard := &Guard{name: name, turn: pace.NewLock(), passing: pace.NewLock()}
		known, _ = gs.byName.LoadOrStore([2]string{host, name}, guard)
	}
	guard, _ := known.(*Guard)
	return guard
}

// Guard signs in with one name.
type Guard struct {
	name string
	// turn lets one sign-in out at a time, and passing one more for a revocation.
	turn, passing pace.Lock

	last      atomic.Pointer[attempt]
	successes atomic.Uint64

	mu  sync.Mutex
	run run
}

// attempt is one sign-in, with its outcome.
type attempt struct {
	at       time.Time
	password string
	account  string
	err      error
}

// Answer is what sign-ins showed.
type Answer struct {
	// Password works, and is for Account.
	Password, Account string
	// Rejected were tried just now. Any other may have been held back.
	Rejected []string
}

// Find returns the one of passwords that works. The error is a rejection if Keepit
// rejected all that were tried, and keepitapi.IsHeldBack if none may be tried yet.
// A sign-in that began after since serves in place of a new one.
func (g *Guard) Find(
	ctx context.Context, client keepitapi.Client, since time.Time, passwords ...string,
) (Answer, error) {
	ctx, done, err := g.awaitTurn(ctx)
	if err != nil {
		return Answer{}, err
	}
	defer done()
	return g.tryInOrder(ctx, client, since, g.now().likeliestFirst(passwords))
}

// FindPending is Find where the first of passwords may have replaced the others.
// Keepit may remember a good sign-in for minutes, so an old password that works
// proves nothing. It is the answer only after Keepit has rejected the pending one.
func (g *Guard) FindPending(ctx context.Context, client keepitapi.Client, passwords ...string) (Answer, error) {
	ctx, done, err := g.awaitTurn(ctx)
	if err != nil {
		return Answer{}, err
	}
	defer done()
	pending := passwords[0]
	// While tries are scarce, the likeliest password goes first, as its success frees them.
	if run := g.now(); run.Count > 0 {
		answer, err := g.tryInOrder(ctx, client, time.Now(), run.likeliestFirst(passwords))
		if err != nil || answer.Password == pending || slices.Contains(answer.Rejected, pending) {
			return answer, err
		}
	}
	return g.tryInOrder(ctx, client, time.Now(), passwords)
}

// Await is Find where Keepit has just acknowledged the first of passwords, and may need a moment to know it.
func (g *Guard) Await(ctx context.Context, client keepitapi.Client, passwords ...string) (Answer, error) {
	pending := passwords[0]
	if g.now().Count >= mostWrong-1 {
		pace.Pause(ctx, lagPause) // There will be only one try, so it must not come too early.
	}
	g.Admit(pending)
	for pause := lagPause; ; pause *= 2 {
		g.note(func(r *run) { r.expect(pending) })
		answer, err := g.Find(ctx, client, time.Now(), passwords...)
		isTold := err == nil || keepitapi.IsRejection(err)
		if answer.Password == pending || !isTold || pause > 2*lagPause {
			return answer, err
		}
		wait := max(pause, time.Until(g.NextTry(pending)))
		if wait > lastTryWait || !pace.Pause(ctx, wait) {
			return answer, err
		}
	}
}

// Sign makes a call with the one of passwords that works. It signs in first
// only if that is in doubt, so that many calls do not all fail.
func (g *Guard) Sign(
	ctx context.Context, client keepitapi.Client, passwords []string, send func(keepitapi.Credentials) error,
) error {
	password, err := g.signingPassword(ctx, client, passwords)
	if err != nil {
		return err
	}
	err = send(keepitapi.Credentials{Username: g.name, Password: password})
	switch {
	case err == nil:
		g.successes.Add(1)
	case keepitapi.IsRejection(err):
		g.note(func(r *run) { r.rejectCall(password, keepitapi.RejectedSignIns(err), err, time.Now()) })
	case keepitapi.IsUnsureDenial(err):
		g.note(func(r *run) { r.doubtCall(password) })
	}
	return err
}

// Client returns a client that signs with one password through Sign, so that a rejection is counted.
func (g *Guard) Client(client keepitapi.Client, password string) keepitapi.Client {
	return client.As(guarded{guard: g, client: client, password: password})
}

type guarded struct {
	guard    *Guard
	client   keepitapi.Client
	password string
}

func (g guarded) Sign(ctx context.Context, send func(keepitapi.Credentials) error) error {
	return g.guard.Sign(ctx, g.client, []string{g.password}, send)
}

func (g *Guard) signingPassword(ctx context.Context, client keepitapi.Client, passwords []string) (string, error) {
	trusted := func() (password string) {
		g.note(func(r *run) { password = r.trusted(passwords) })
		return password
	}
	if password := trusted(); password != "" {
		return password, nil
	}
	arrived := time.Now()
	ctx, done, err := g.awaitTurn(ctx)
	if err != nil {
		return "", err
	}
	defer done()
	// The sign-in that was out meanwhile may have ended the doubt.
	if password := trusted(); password != "" {
		return password, nil
	}
	answer, err := g.tryInOrder(ctx, client, arrived, g.now().likeliestFirst(passwords))
	return answer.Password, err
}

// AwaitUntried waits for the last of the three tries, if one of passwords has not
// been rejected and could use it. It returns at once if ctx would end first.
func (g *Guard) AwaitUntried(ctx context.Context, passwords []string) {
	run := g.now()
	if run.Count == mostWrong-1 && slices.ContainsFunc(passwords, run.isUntried) {
		pace.Pause(ctx, time.Until(run.Last.Add(lastTryWait)))
	}
}

// Admit gives one try, at once, to each password that an operator vouches for.
func (g *Guard) Admit(passwords ...string) {
	for _, password := range passwords {
		g.note(func(r *run) { r.admit(password, time.Now()) })
	}
}

// ForgetLikely has the next call that has two passwords sign in first.
func (g *Guard) ForgetLikely() { g.note(func(r *run) { r.likely = "" }) }

// NextTry returns when a password may be tried. A time that has passed means now.
func (g *Guard) NextTry(password string) time.Time { return g.now().notBefore(password, 1) }

// InDoubt reports whether Keepit has rejected a password since it last accepted one.
func (g *Guard) InDoubt() bool { return g.now().Count > 0 }

// Rejections returns those since Keepit last accepted a password.
func (g *Guard) Rejections() Rejections { return g.now().Rejections }

// Successes counts the calls and sign-ins that have succeeded. That it has risen shows that Keepit answers.
func (g *Guard) Successes() uint64 { return g.successes.Load() }

// awaitTurn waits until the caller may sign in, and returns the context for that.
// A revocation has only seconds. If no password is known to be wrong, it passes a
// sign-in that hangs, as two at a time still keep within the three tries.
func (g *Guard) awaitTurn(ctx context.Context) (_ context.Context, done func(), _ error) {
	if pace.PriorityOf(ctx) == pace.Revocation {
		brief, cancel := context.WithTimeout(ctx, passAfter)
		defer cancel()
		if g.turn.Acquire(brief) == nil {
			return ctx, g.turn.Release, nil
		}
		if !g.InDoubt() && g.passing.Acquire(ctx) == nil {
			return pace.WithPatience(ctx, passingPatience), g.passing.Release, nil
		}
	}
	if g.turn.Acquire(ctx) != nil {
		return nil, nil, keepitapi.NotAsked("sign in", "the request ran out of time while an earlier sign-in was out")
	}
	return ctx, g.turn.Release, nil
}

// tryInOrder goes on until a sign-in is not rejected. The caller has the turn.
func (g *Guard) tryInOrder(
	ctx context.Context, client keepitapi.Client, since time.Time, passwords []string,
) (answer Answer, err error) {
	var retryAt time.Time
	for _, password := range passwords {
		if at := g.now().notBefore(password, len(passwords)); time.Now().Before(at) {
			retryAt = cmp.Or(retryAt, at)
			continue
		}
		outcome := g.try(ctx, client, since, password)
		err = outcome.err
		if err == nil {
			answer.Password = password
			answer.Account = outcome.account
		}
		if !keepitapi.IsRejection(err) {
			return answer, err
		}
		answer.Rejected = append(answer.Rejected, password)
	}
	if err != nil {
		return answer, err
	}
	rejections := g.Rejections()
	return answer, keepitapi.SignInHeldBack(fmt.Sprintf(
		"%d passwords in a row were rejected and, to avoid a lock-out, none is tried before %s (last: %v)",
		rejections.Count, instant.Format(retryAt), rejections.Cause))
}

func (g *Guard) try(ctx context.Context, client keepitapi.Client, since time.Time, password string) attempt {
	if last := g.last.Load(); last != nil && last.password == password && last.at.After(since) {
		return *last
	}
	if g.InDoubt() {
		client = client.Once() // A reply that was lost may have been a rejection.
	}
	made := attempt{at: time.Now(), password: password}
	made.account, made.err = client.As(keepitapi.Credentials{Username: g.name, Password: password}).WhoAmI(ctx)
	if made.err == nil {
		g.successes.Add(1)
		g.note(func(r *run) { r.accept(password) })
	} else if keepitapi.IsRejection(made.err) {
		g.note(func(r *run) { r.reject(password, 1, made.err, time.Now()) })
	}
	// A caller who gave up, or got no turn at the rate limit, has no answer to share.
	if !keepitapi.IsNotAsked(made.err) && !errors.Is(ctx.Err(), context.Canceled) {
		g.last.Store(&made)
	}
	return made
}

func (g *Guard) now() (present run) {
	g.note(func(r *run) { present = *r })
	return present
}

func (g *Guard) note(change func(*run)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change(&g.run)
}
