// Package readback checks new tokens against a listing. No token goes out wider
// than its role, and none on a pass that is older than an hour or was for
// another root, account, acl, credential mode or way of expiry.
package readback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
)

const (
	// passLife is how long a token that was read back vouches for others of its kind.
	passLife = time.Hour
	// oldPass is the age from which a token that relies on a pass is read back afterwards.
	oldPass = 45 * time.Minute
	// resultLife is how long a kind that came out wider gets no benefit of the doubt.
	resultLife = 24 * time.Hour
	// unlistedLife is how long tokens are not waited for, after a wait was in vain.
	unlistedLife = 5 * time.Minute
	// longestReadBack is how long Keepit has to answer its listing.
	longestReadBack = 10 * time.Second
)

// profile is what a read-back vouches for.
type profile struct {
	connection.Key
	account, acl   string
	mode           store.CredentialMode
	byDate, strict bool
}

// Checker reads tokens back.
type Checker struct {
	ledger  *ledger.Ledger
	revoker *revocation.Revoker
	jobs    *pace.Jobs
	logger  hclog.Logger

	results  *memo.Memory[profile, result]
	unlisted *memo.Memory[profile, bool]

	unchecked atomic.Int64
	lastWider atomic.Value
}

// New returns a mount's Checker.
func New(lifetime context.Context, records *ledger.Ledger, ender *revocation.Revoker, crew *pace.Jobs, logger hclog.Logger) *Checker {
	return &Checker{
		ledger: records, revoker: ender, jobs: crew, logger: logger,
		results: memo.New[profile, result](lifetime, resultLife), unlisted: memo.New[profile, bool](lifetime, unlistedLife),
	}
}

// Unchecked counts the tokens that have gone out since the plugin started although
// no listing showed them to be as their role asks. wider describes the last that was then found wider.
func (c *Checker) Unchecked() (n int, wider string) {
	wider, _ = c.lastWider.Load().(string)
	return int(c.unchecked.Load()), wider
}

// Check fails unless a new token may go out. It corrects the record to what
// Keepit shows. The caller calls handedOut once the token has its lease.
func (c *Checker) Check(ctx context.Context, conn *connection.Conn, r *store.Record, mode store.CredentialMode, w *problem.Warnings) (handedOut func(), err error) {
	k := profile{conn.Key(), r.AccountID, r.ACL, mode, r.ByDate, conn.ReadBack == store.Strict}
	if last, at, _ := c.results.Peek(k); last == passed && time.Since(at) < passLife {
		r.Listed = true
		return func() {
			if time.Since(at) > oldPass {
				token := *r
				c.jobs.Start(k, conn.Timeout(), func(ctx context.Context) { c.checkAfterwards(ctx, conn, k, &token) })
			}
		}, nil
	}

	wait := min(connection.LongestLag, conn.Timeout()*2/3, time.Until(r.ExpiresAt)/2)
	if inVain, _, _ := c.unlisted.Peek(k); inVain && !k.strict {
		wait = 0
	}
	found, err := c.inspect(ctx, conn, k, r, wait)
	if err != nil {
		return nil, fmt.Errorf("the token %w, so it is deleted and not handed out: %w", ErrUnchecked, err)
	}
	if errors.Is(found.Why, connection.ErrNotListed) && wait > 0 {
		c.unlisted.Put(k, true, time.Now())
	}
	if found.ShortBy > 0 {
		r.ExpiresAt = r.ExpiresAt.Add(-found.ShortBy)
		w.Warnf("the lease is shortened, as %s", found.Shorter)
	}
	last, _, _ := c.results.Peek(k)
	return func() {
		if found.Wider != "" || found.Unknown != "" {
			c.unchecked.Add(1)
		}
	}, judge(found, last, conn.ReadBack, w)
}

// inspect compares a token with its record, and remembers what that shows of its
// kind. It fails only if the mount's own pacing kept it from looking.
func (c *Checker) inspect(ctx context.Context, conn *connection.Conn, k profile, r *store.Record, wait time.Duration) (evidence.Finding, error) {
	patience := max(min(longestReadBack, conn.Timeout()/2, time.Until(r.ExpiresAt)/3), 0)
	look, err := conn.AwaitListed(ctx, r.AccountID, r.Username, wait, patience)
	if errors.Is(err, connection.ErrNoTurn) {
		return evidence.Finding{}, err
	} else if err != nil {
		return evidence.Finding{Why: err, Unknown: err.Error()}, nil
	}
	rights, err := conn.RightsFor(ctx, r.AccountID, r.IssuedAt, look.Tokens[r.Username])
	if err != nil {
		return evidence.Finding{}, err
	}
	found := weigh(evidence.Prove(look, "", r, rights), k.strict)
	if r.Listed = true; found.Wider != "" {
		// The record may be dropped once the token has ended, which may be never.
		r.EndedBy = look.LastEnd(found.Token)
	}
	// A pass counts from its token's making, so it never hides a later token that was wider.
	if result := resultOf(found); result == passed {
		c.results.Put(k, result, r.IssuedAt)
	} else if result != untold {
		c.results.Put(k, result, time.Now())
	}
	return found, nil
}

// checkAfterwards reads back a token that went out on an old pass. What it cannot tell is left to the next issue.
func (c *Checker) checkAfterwards(ctx context.Context, conn *connection.Conn, k profile, token *store.Record) {
	found, _ := c.inspect(ctx, conn, k, token, connection.LongestLag)
	if found.Wider == "" {
		return
	}
	fate := "it stays, as read_back is warn"
	if judge(found, untold, conn.ReadBack, new(problem.Warnings)) != nil {
		fate = "it is ended"
		// Its lease may have been revoked or renewed meanwhile.
		r, err := c.ledger.Get(ctx, token.Role, token.ID)
		if err != nil {
			r = token
		}
		if r != nil {
			r.EndedBy = token.EndedBy
			_ = c.revoker.DeleteTokenOrLeaveToSweep(ctx, r) // The sweep goes on with it, and says so if it fails.
		}
	}
	c.unchecked.Add(1)
	c.lastWider.Store(fmt.Sprintf("token %s went out at %s and was then found wider than its role (%s); %s", token.ID, instant.Format(token.IssuedAt), found.Wider, fate))
	c.logger.Error("a token that went out is wider than its role; run tidy to find others, and selftest", "token_id", token.ID, "role", token.Role, "finding", found.Wider, "outcome", fate)
}

// The reasons why a token is not handed out.
var (
	ErrWider     = errors.New("wider than its role")
	ErrUnchecked = errors.New("could not be read back")
)

// result is what the last read-back showed of a kind of token.
type result int

const (
	untold  result = iota
	passed         // it was as asked for
	shorter        // each token needs its own, to shorten its lease
	wider
	primary
)

// weigh has a finding say all that is in doubt. Under strict, that includes rights which Keepit gives no measure for.
func weigh(found evidence.Finding, strict bool) evidence.Finding {
	if found.Token == nil {
		found.Unknown = "Keepit lists it as ended"
	} else if strict {
		found.Unknown = cmp.Or(found.Unknown, found.Unmeasured)
	}
	return found
}

func resultOf(found evidence.Finding) result {
	switch {
	case found.Token != nil && found.Token.Primary:
		return primary
	case found.Wider != "":
		return wider
	case found.Unknown != "":
		return untold
	case found.Shorter != "":
		return shorter
	}
	return passed
}

// judge decides whether a token goes out. last is what is remembered of its kind.
func judge(found evidence.Finding, last result, mode store.ReadBack, w *problem.Warnings) error {
	refused := func(r result) bool { return r == primary || (r == wider && mode != store.Warn) }
	switch own := resultOf(found); {
	case refused(own):
		return problem.Upstreamf("Keepit made a token %w, so it is deleted and not handed out: %s; run selftest", ErrWider, found.Wider)
	case own == wider:
		w.Warnf("the token seems wider than its role, and goes out only because read_back is warn: %s", found.Wider)
	case own != untold:
	case refused(last):
		return problem.Upstreamf("the last token of this kind was wider than its role, and this one %w, so it is deleted: %s", ErrUnchecked, found.Unknown)
	case mode == store.Strict:
		return problem.Upstreamf("the token %w and read_back is strict, so it is deleted and not handed out: %s; run selftest", ErrUnchecked, found.Unknown)
	default:
		w.Warnf("the token could not be read back to check its acl and expiry: %s", found.Unknown)
	}
	return nil
}
