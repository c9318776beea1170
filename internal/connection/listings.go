package connection

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/rules/grant"
)

const (
	// SideQuestion bounds a call whose answer a request can do without.
	SideQuestion = 5 * time.Second
	// LongestLag is how long a new token is waited for, in listings and in grants.
	LongestLag = 6 * time.Second

	// lagPause is the time between two looks for a new token.
	lagPause = 500 * time.Millisecond
	// listReuse is how long a list of tokens or of roles is kept for others to use.
	listReuse = 10 * time.Second
)

var (
	// ErrNoTurn is a call that the mount's own limits held back for too long.
	ErrNoTurn = problem.Limitedf("the mount's rate_limit or its other calls left no room inside request_timeout; try again")
	// ErrNotListed is a token that a listing lacks.
	ErrNotListed = errors.New("Keepit lists no token") //nolint:staticcheck // Keepit is a name.
)

// accountKey is what a list of one account depends on.
type accountKey struct {
	Key
	account string
}

// Within gives Keepit patience to answer what ask asks. The mount's own pacing
// comes on top, and if that leaves no time, the error is ErrNoTurn.
func (c *Conn) Within(ctx context.Context, patience time.Duration, ask func(context.Context) error) error {
	// A shared call may have to wait for the one before it.
	limited, cancel := context.WithTimeout(ctx, patience+memo.LongestPause+2*c.Client.Backlog())
	defer cancel()
	err := ask(limited)
	if err != nil && (ctx.Err() != nil || keepitapi.IsOwnLimit(err)) {
		return ErrNoTurn
	}
	return err
}

// Listing returns a listing that was asked for after since. Callers share it.
func (c *Conn) Listing(ctx context.Context, account string, since time.Time) (*evidence.TimedListing, error) {
	look, err := c.source.listings.Since(ctx, accountKey{c.Key(), account}, since, func(ctx context.Context) (*evidence.TimedListing, error) {
		return c.fetchListing(ctx, account, c.Client.ListTokens)
	})
	if errors.Is(err, memo.ErrStillAsking) {
		err = keepitapi.NotMade("list tokens", "no answer in time")
	}
	return look, err
}

// FullListing returns a listing with descriptions and owners, which is not shared.
func (c *Conn) FullListing(ctx context.Context, account string) (*evidence.TimedListing, error) {
	return c.fetchListing(ctx, account, c.Client.ListTokensInFull)
}

func (c *Conn) fetchListing(ctx context.Context, account string, list func(context.Context, string) (*keepitapi.Listing, error)) (*evidence.TimedListing, error) {
	askedAt := time.Now()
	listing, err := list(ctx, account)
	if err != nil {
		return nil, err
	}
	// A root that a listing has had, and that is still in use, must be in this one too.
	root := ""
	if latest := c.source.current.Load(); account == c.Root.AccountID && !c.Root.CheckedAt.IsZero() && latest != nil && latest.Username == c.Username {
		root = c.Username
	}
	return evidence.NewTimedListing(listing, askedAt, root), nil
}

// AwaitListed returns the first listing that has a token which was just made.
// After wait it returns the last one, with ErrNotListed. Each has the patience of Within.
func (c *Conn) AwaitListed(ctx context.Context, account, name string, wait, patience time.Duration) (look *evidence.TimedListing, err error) {
	for end := time.Now().Add(wait); ; {
		err = c.Within(ctx, patience, func(ctx context.Context) (err error) {
			look, err = c.Listing(ctx, account, time.Now())
			return err
		})
		if err != nil || look.Tokens[name] != nil {
			return look, err
		}
		if !time.Now().Before(end) || !pace.Pause(ctx, lagPause) {
			return look, problem.Upstreamf("%w for the one that it has just made", ErrNotListed)
		}
	}
}

// LookUpToken returns a fresh listing, and a token's entry in it.
func (c *Conn) LookUpToken(ctx context.Context, account, name string) (*keepitapi.Listing, *keepitapi.ListedToken, error) {
	switch look, err := c.Listing(ctx, account, time.Now()); {
	case err != nil:
		return nil, nil, err
	case look.Shows(name):
		return look.Listing, look.Tokens[name], nil
	case !look.Whole:
		return nil, nil, problem.Upstreamf("account %s has no %s listed: %w", account, problem.Quoted(name), evidence.ErrNotWhole)
	}
	return nil, nil, problem.Upstreamf("%w named %s in account %s; it may have expired or been deleted there", ErrNotListed, problem.Quoted(name), account)
}

// LookUpACLs asks Keepit for its role list, and warns if there is none to be had.
func LookUpACLs(ctx context.Context, client keepitapi.Client, account string, w *problem.Warnings) grant.ACLNames {
	ctx, cancel := context.WithTimeout(ctx, SideQuestion)
	defer cancel()
	roles, err := client.Once().ListRoles(ctx, account)
	if err != nil {
		return grant.UncheckedACLs(err.Error(), w)
	}
	return grant.ListedACLs(roles)
}

// RightsFor returns what some listed tokens of an account are measured against:
// its roles' rights as of since and, if one of their acls has none, the root's.
// Keepit is not asked if the tokens show no rights. The only error is ErrNoTurn.
func (c *Conn) RightsFor(ctx context.Context, account string, since time.Time, tokens ...*keepitapi.ListedToken) (*evidence.Rights, error) {
	r := &evidence.Rights{}
	ask := func(question func(context.Context) error) {
		if err := c.Within(ctx, SideQuestion/2, question); !keepitapi.IsRefusal(err) {
			r.Failure = cmp.Or(r.Failure, err)
		}
	}
	unmeasured := func(t *keepitapi.ListedToken) bool {
		return t != nil && t.EACL.Value() != "" && r.OfRoles[t.ACL.Value()] == nil
	}
	if slices.ContainsFunc(tokens, unmeasured) {
		ask(func(ctx context.Context) error {
			roles, err := c.source.roleLists.Since(ctx, accountKey{c.Key(), account}, since, func(ctx context.Context) ([]keepitapi.Role, error) {
				return c.Client.Once().ListRoles(ctx, account)
			})
			r.OfRoles = grant.ListedACLs(roles).Rights
			return err
		})
	}
	if slices.ContainsFunc(tokens, unmeasured) && c.Root.AccountID != "" {
		ask(func(ctx context.Context) error {
			home, err := c.Listing(ctx, c.Root.AccountID, time.Time{})
			if err == nil {
				r.Root = home.Tokens[c.Username]
			}
			return err
		})
	}
	if errors.Is(r.Failure, ErrNoTurn) {
		return nil, ErrNoTurn
	}
	return r, nil
}
