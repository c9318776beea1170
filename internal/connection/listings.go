package connection

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
)

const (
	// listingReuse is how long a listing is kept for others to use.
	listingReuse = 10 * time.Second

	// One account's listings are paced, and the mount's are bounded.
	listingsPerSecond = 2
	listingBurst      = 8

	// ParallelListings is the most listings that a mount has under way.
	ParallelListings = 16
)

// sharedListings lets concurrent callers share one listing of an account, and
// paces listings, so that their number follows the time and not the callers.
type sharedListings struct {
	lifetime context.Context
	slots    *semaphore.Weighted
	// missedToken is set when a listing lacked a token that had just been made.
	missedToken atomic.Bool
	root        atomic.Pointer[rootEntry]

	mu       sync.Mutex
	accounts map[string]*accountListings
}

type accountListings struct {
	turn   pace.Lock
	pace   *rate.Limiter
	next   *listingFetch // not yet started, so it will show all that has happened so far
	recent *listingFetch // under way, or done in the last few seconds
	sentAt time.Time     // of the one that Keepit has not answered yet
}

type listingFetch struct {
	done      chan struct{}
	startedAt time.Time
	list      *keepitapi.Listing
	err       error
}

func newSharedListings(lifetime context.Context) *sharedListings {
	return &sharedListings{lifetime: lifetime, slots: semaphore.NewWeighted(ParallelListings), accounts: map[string]*accountListings{}}
}

var errNoListingInTime = keepitapi.NotMade("list tokens", "no answer in time")

func (f *listingFetch) await(ctx context.Context) error {
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return errNoListingInTime
	}
}

// awaitWithin gives up once Keepit has left a listing of the account unanswered
// for patience. Time spent waiting for a turn does not count.
func (s *sharedListings) awaitWithin(ctx context.Context, account string, f *listingFetch, patience time.Duration) error {
	for left := patience - s.unansweredFor(account); left > 0; left = patience - s.unansweredFor(account) {
		select {
		case <-f.done:
			if keepitapi.IsOwnLimit(f.err) {
				return ErrNoTurn
			}
			return f.err
		case <-ctx.Done():
			return ErrNoTurn
		case <-time.After(left):
		}
	}
	return errNoListingInTime
}

func (s *sharedListings) unansweredFor(account string) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a := s.accounts[account]; a != nil && !a.sentAt.IsZero() {
		return time.Since(a.sentAt)
	}
	return 0
}

func (s *sharedListings) latest(account string) *listingFetch {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a := s.accounts[account]; a != nil {
		return a.recent
	}
	return nil
}

func (s *sharedListings) join(client keepitapi.Client, account string) *listingFetch {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.accounts[account]
	if a == nil {
		a = &accountListings{turn: pace.NewLock(), pace: rate.NewLimiter(listingsPerSecond, listingBurst)}
		s.accounts[account] = a
	}
	if a.next == nil {
		a.next = &listingFetch{done: make(chan struct{})}
		go s.run(client, account, a, a.next)
	}
	return a.next
}

// run belongs to the mount, so that one caller who gives up fails no other.
func (s *sharedListings) run(client keepitapi.Client, account string, a *accountListings, fetch *listingFetch) {
	defer close(fetch.done)
	if fetch.err = a.turn.Acquire(s.lifetime); fetch.err != nil {
		return
	}
	defer a.turn.Release()
	if fetch.err = a.pace.Wait(s.lifetime); fetch.err != nil {
		return
	}
	if fetch.err = s.slots.Acquire(s.lifetime, 1); fetch.err != nil {
		return
	}
	defer s.slots.Release(1)

	startedAt := time.Now()
	s.locked(func() { fetch.startedAt, a.next, a.recent = startedAt, nil, fetch })
	sending := sync.OnceFunc(func() { s.locked(func() { a.sentAt = time.Now() }) })
	fetch.list, fetch.err = client.OnSend(sending).ListTokens(s.lifetime, account)
	s.locked(func() { a.sentAt = time.Time{} })

	// The timer refers to the listing by its time, so as not to keep it alive.
	time.AfterFunc(listingReuse, func() {
		s.locked(func() {
			if a.recent == nil || !a.recent.startedAt.Equal(startedAt) || !a.sentAt.IsZero() {
				return
			}
			if a.recent = nil; a.next == nil && s.accounts[account] == a {
				delete(s.accounts, account)
			}
		})
	})
}

func (s *sharedListings) locked(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}
