package connection

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
)

var (
	// ErrListingHidesTokens comes with a listing that has the logins only.
	ErrListingHidesTokens = problem.Upstreamf("Keepit's listing leaves out API tokens, so it cannot show what became of one")
	// ErrNoTurn is a listing that the mount's own limits held back for too long.
	ErrNoTurn = problem.Limitedf("the mount's rate_limit or its other listings left no room for a listing inside request_timeout; try again")
	// ErrNotListed is a token that a listing lacks.
	ErrNotListed = errors.New("Keepit lists no token") //nolint:staticcheck // Keepit is a name.
)

// FreshListing returns a listing that was begun after this call was. With
// ErrListingHidesTokens it still returns the listing.
func (c *Conn) FreshListing(ctx context.Context, account string) (*keepitapi.Listing, error) {
	fetch := c.listings.join(c.Client, account)
	if err := fetch.await(ctx); err != nil {
		return nil, err
	}
	return c.believed(fetch.list, account)
}

// ListingWithin is FreshListing for a caller that can do without one if Keepit
// takes longer than patience, but not because the mount itself was busy.
func (c *Conn) ListingWithin(ctx context.Context, account string, patience time.Duration) (*keepitapi.Listing, error) {
	fetch := c.listings.join(c.Client, account)
	if err := c.listings.awaitWithin(ctx, account, fetch, patience); err != nil {
		return nil, err
	}
	return c.believed(fetch.list, account)
}

// FullListing returns a listing with descriptions and owners, which is not shared.
func (c *Conn) FullListing(ctx context.Context, account string) (*keepitapi.Listing, error) {
	if c.listings.slots.Acquire(ctx, 1) != nil {
		return nil, ErrNoTurn
	}
	defer c.listings.slots.Release(1)
	list, err := c.Client.ListTokensInFull(ctx, account)
	if err != nil {
		return nil, err
	}
	return c.believed(list, account)
}

// believed takes a listing without API tokens as true, unless one is known to be missing from it.
func (c *Conn) believed(list *keepitapi.Listing, account string) (*keepitapi.Listing, error) {
	root := list.Tokens[c.Username]
	if root != nil {
		c.listings.root.Store(&rootEntry{c.Username, root.ACL.Value(), root.EACL.Value()})
	}
	if list.ShowsSecondary {
		c.listings.missedToken.Store(false)
	} else if (root == nil && account == c.Root.AccountID) || c.listings.missedToken.Load() {
		return list, ErrListingHidesTokens
	}
	return list, nil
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

// LongestLag is how long a new token is waited for, in listings and in grants.
const LongestLag = 6 * time.Second

// lagPause is the time between two looks for a new token.
const lagPause = 500 * time.Millisecond

// AwaitListed returns the first listing that has a token which was just made.
// After wait it returns the last one, with ErrNotListed. patience is that of ListingWithin.
func (c *Conn) AwaitListed(ctx context.Context, account, name string, wait, patience time.Duration) (*keepitapi.Listing, error) {
	for end := time.Now().Add(wait); ; {
		list, err := c.ListingWithin(ctx, account, patience)
		if list == nil {
			return nil, err
		}
		if list.Tokens[name] != nil {
			return list, nil
		}
		if !time.Now().Before(end) || !pace.Pause(ctx, lagPause) {
			c.listings.missedToken.Store(!list.ShowsSecondary)
			return list, problem.Upstreamf("%w for the one that it has just made", ErrNotListed)
		}
	}
}

// LookUpToken returns a fresh listing, and a token's entry in it.
func (c *Conn) LookUpToken(ctx context.Context, account, name string) (*keepitapi.Listing, *keepitapi.ListedToken, error) {
	list, err := c.FreshListing(ctx, account)
	if list != nil && list.Shows(name) {
		return list, list.Tokens[name], nil
	}
	if err != nil {
		return nil, nil, err
	}
	return nil, nil, problem.Upstreamf("%w named %s in account %s; it may have expired or been deleted there", ErrNotListed, problem.Quoted(name), account)
}
