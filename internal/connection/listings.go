package connection

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
)

const (
	// SideQuestion is the patience for a call whose answer a request can do without.
	SideQuestion = 5 * time.Second
	// LongestLag is how long a new token is waited for, in listings and in grants.
	LongestLag = 6 * time.Second
	// lagPause is the time between two listings that look for a new token.
	lagPause = 500 * time.Millisecond
	// listReuse is how long a list of tokens or of roles is kept for others to use.
	listReuse = 10 * time.Second
	// shownMemory is how long an account is known to list API tokens. It is Vault's default for the longest lease.
	shownMemory = 768 * time.Hour
)

// ErrNoTurn is a call for which the mount's own limits or its caller left too little time.
var ErrNoTurn error = pace.NotAsked("the request's time ran out before Keepit could answer, " +
	"as other calls were ahead of it or Keepit is slow; try again")

// ErrNotListed is a token that a listing lacks.
var ErrNotListed = errors.New("Keepit lists no token") //nolint:staticcheck // Keepit is a name.

// accountKey is what a list of one account depends on.
type accountKey struct {
	Key
	account string
}

// Patience returns how long to wait for an answer that would usually come in
// least. It is longer while Keepit is slow, up to the request timeout.
func (c *Conn) Patience(least time.Duration) time.Duration {
	return max(least, min(2*c.Client.UsualDelay(), c.Timeout()))
}

// Within gives Keepit patience to answer each call that ask makes, or more while
// it is slow. The mount's own pacing comes on top of that, and if it leaves no
// time, the error is ErrNoTurn.
func (c *Conn) Within(ctx context.Context, patience time.Duration, ask func(context.Context) error) error {
	err := ask(pace.WithPatience(ctx, c.Patience(patience)))
	if keepitapi.IsNotAsked(err) && !keepitapi.IsHeldBack(err) {
		return ErrNoTurn
	}
	return err
}

// Listing returns a listing that was asked for after since. Callers share it.
func (c *Conn) Listing(ctx context.Context, account string, since time.Time) (*evidence.TimedListing, error) {
	fetch := func(ctx context.Context) (*evidence.TimedListing, error) {
		return c.fetchListing(ctx, account, c.Client.ListTokens)
	}
	listing, err := c.source.listings.Since(ctx, accountKey{Key: c.Key(), account: account}, since, fetch)
	return listing, c.UnlessAbandoned(ctx, "list tokens", err)
}

// UnlessAbandoned gives a caller who stopped waiting for a shared call the error that a call of its own would have had.
func (c *Conn) UnlessAbandoned(ctx context.Context, op string, err error) error {
	abandoned, ok := errors.AsType[*memo.Abandoned](err)
	switch {
	case !ok:
		return err
	case abandoned.BehindAnother:
		return keepitapi.GaveUp(op)
	}
	return c.Client.Unanswered(ctx, op, abandoned.OutFor)
}

// FullListing returns a listing with descriptions and owners, which is not shared.
func (c *Conn) FullListing(ctx context.Context, account string) (*evidence.TimedListing, error) {
	return c.fetchListing(ctx, account, c.Client.ListTokensInFull)
}

func (c *Conn) fetchListing(
	ctx context.Context, account string, list func(context.Context, string) (*keepitapi.Listing, error),
) (*evidence.TimedListing, error) {
	askedAt := time.Now()
	listing, err := list(ctx, account)
	if err != nil {
		return nil, err
	}
	timed := evidence.NewTimedListing(listing, askedAt, c.rootExpectedIn(account))

	// A listing without API tokens proves something only if the account has listed some before.
	key := accountKey{Key: c.Key(), account: account}
	timed.Earlier.Shown, timed.Earlier.At, _ = c.source.shown.Peek(key)
	if timed.Whole {
		c.source.shown.Put(key, timed.Shown(), askedAt)
	}
	return timed, nil
}

// rootExpectedIn returns the root's name if the account's listing must have it:
// an earlier listing has had it, and it is still in use. Otherwise it returns "".
func (c *Conn) rootExpectedIn(account string) string {
	latest := c.source.current.Load()
	isInUse := latest != nil && latest.Username == c.Username
	if isInUse && account == c.Root.AccountID && !c.Root.CheckedAt.IsZero() {
		return c.Username
	}
	return ""
}

// AwaitListed returns the first listing that has a token which was just made.
// After wait it returns the last one, with ErrNotListed. Keepit has patience to answer each.
func (c *Conn) AwaitListed(
	ctx context.Context, account, name string, wait, patience time.Duration,
) (listing *evidence.TimedListing, err error) {
	end := time.Now().Add(wait)
	for {
		err = c.Within(ctx, patience, func(ctx context.Context) (err error) {
			listing, err = c.Listing(ctx, account, time.Now())
			return err
		})
		if err != nil || listing.Tokens[name] != nil {
			return listing, err
		}
		// A slow listing shows the account as it was when the listing was asked for.
		if !listing.AskedAt.Before(end) {
			return listing, problem.Upstreamf("%w for the one that it has just made", ErrNotListed)
		}
		if !pace.Pause(ctx, lagPause) {
			return listing, ErrNoTurn
		}
	}
}

// LookUpToken returns a fresh listing, and a token's entry in it.
func (c *Conn) LookUpToken(
	ctx context.Context, account, name string,
) (*keepitapi.Listing, *keepitapi.ListedToken, error) {
	listing, err := c.Listing(ctx, account, time.Now())
	switch {
	case err != nil:
		return nil, nil, err
	case listing.Shows(name):
		return listing.Listing, listing.Tokens[name], nil
	case !listing.Whole:
		return nil, nil, problem.Upstreamf("account %s has no %s listed: %w",
			account, problem.Quoted(name), evidence.ErrNotWhole)
	}
	return nil, nil, problem.Upstreamf("%w named %s in account %s; it may have expired or been deleted there",
		ErrNotListed, problem.Quoted(name), account)
}
