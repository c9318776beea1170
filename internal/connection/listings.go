package connection

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
)

const (
	// listingReuse is how long a listing is kept for others to use.
	listingReuse = 10 * time.Second

	listingsPerSecond = 2
	listingBurst      = 8
)

var ErrListingHidesTokens = problem.Upstreamf("Keepit's listing leaves out API tokens, so it cannot show what became of one")

// sharedListings lets concurrent callers share one listing of an account, and
// paces listings, so that their number follows the time and not the callers.
type sharedListings struct {
	lifetime context.Context
	pace     *rate.Limiter
	// missedToken is set when a listing lacked a token that had just been made.
	missedToken atomic.Bool

	mu       sync.Mutex
	accounts map[string]*accountListings
}

type accountListings struct {
	turn   pace.Lock
	next   *listingFetch // not yet started, so it will show all that has happened so far
	recent *listingFetch // under way, or done in the last few seconds
}

type listingFetch struct {
	done      chan struct{}
	startedAt time.Time
	list      *keepitapi.Listing
	err       error
}

func newSharedListings(lifetime context.Context) *sharedListings {
	return &sharedListings{lifetime: lifetime, pace: rate.NewLimiter(listingsPerSecond, listingBurst), accounts: map[string]*accountListings{}}
}

// FreshListing returns a listing that was begun after this call was. With
// errListingHidesTokens it still returns the listing, which has the logins.
func (c *Conn) FreshListing(ctx context.Context, account string) (*keepitapi.Listing, error) {
	fetch := c.listings.join(c.Client, account)
	if err := fetch.await(ctx); err != nil {
		return nil, err
	}
	if fetch.list.ShowsSecondary {
		c.listings.missedToken.Store(false)
		return fetch.list, nil
	}
	// A listing without API tokens is believed unless one is known to be missing from it.
	rootMissing := account == c.Root.AccountID && fetch.list.Tokens[c.Username] == nil
	if rootMissing || c.listings.missedToken.Load() {
		return fetch.list, ErrListingHidesTokens
	}
	return fetch.list, nil
}

// NoteMissed records that a listing lacked a token that had just been made.
func (c *Conn) NoteMissed(list *keepitapi.Listing) {
	c.listings.missedToken.Store(!list.ShowsSecondary)
}

// RecentListing returns the listing that is under way or from the last few
// seconds, if it was begun after since and shows API tokens.
func (c *Conn) RecentListing(ctx context.Context, account string, since time.Time) *keepitapi.Listing {
	fetch := c.listings.latest(account)
	if fetch == nil || !fetch.startedAt.After(since) || fetch.await(ctx) != nil || !fetch.list.ShowsSecondary {
		return nil
	}
	return fetch.list
}

func (f *listingFetch) await(ctx context.Context) error {
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return keepitapi.NotMade("list tokens", "no answer in time")
	}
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
		a = &accountListings{turn: pace.NewLock()}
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
	if fetch.err = s.pace.Wait(s.lifetime); fetch.err != nil {
		return
	}

	startedAt := time.Now()
	s.mu.Lock()
	fetch.startedAt, a.next, a.recent = startedAt, nil, fetch
	s.mu.Unlock()
	fetch.list, fetch.err = client.ListTokens(s.lifetime, account)

	// The timer refers to the listing by its time, so as not to keep it alive.
	time.AfterFunc(listingReuse, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if a.recent != nil && a.recent.startedAt.Equal(startedAt) {
			a.recent = nil
		}
	})
}

// LookUpToken returns a token's entry in a fresh listing.
func (c *Conn) LookUpToken(ctx context.Context, account, name string) (*keepitapi.ListedToken, error) {
	list, err := c.FreshListing(ctx, account)
	if list != nil && list.Shows(name) {
		return list.Tokens[name], nil
	}
	if err != nil {
		return nil, err
	}
	return nil, problem.Upstreamf("%w named %s in account %s; it may have expired or been deleted there", ErrNotListed, problem.Quoted(name), account)
}

var ErrNotListed = errors.New("Keepit lists no token") //nolint:staticcheck // Keepit is a name.
