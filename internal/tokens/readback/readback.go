// Package readback checks new tokens against a listing. No token goes out wider
// than its role, and none on a pass that is older than an hour or was for
// another root, account, acl, credential mode or way of expiry.
package readback

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

const (
	// passLife is how long a token that was read back vouches for others of its profile.
	passLife = time.Hour
	// oldPass is the age from which a token that relies on a pass is read back afterwards.
	oldPass = 45 * time.Minute
	// resultLife is how long a profile that came out wider gets no benefit of the doubt.
	resultLife = 24 * time.Hour
	// setbackLife is how long a wait that was in vain shortens the next ones.
	setbackLife = 5 * time.Minute
	// shortWait is how long a listing is waited for after Keepit has left one unanswered.
	shortWait = 10 * time.Second
)

// profile is all that a read-back vouches for: tokens that are asked for in the same way.
type profile struct {
	connection.Key
	account, acl   string
	mode           store.CredentialMode
	byDate, strict bool
}

// setback is how the last wait for a token's listing was in vain.
type setback int

const (
	noSetback setback = iota
	// notListed is a token that Keepit's listings lacked for as long as it was waited for.
	notListed
	// unanswered is a listing that Keepit did not answer within the request timeout.
	unanswered
)

// Checker reads tokens back.
type Checker struct {
	lifetime context.Context
	ledger   *ledger.Ledger
	revoker  *revocation.Revoker
	jobs     *pace.Jobs
	logger   hclog.Logger

	results  *memo.Memory[profile, result]
	setbacks *memo.Memory[profile, setback]

	unchecked atomic.Int64
	lastWider atomic.Value
	// doubted has the profiles whose last token went out unchecked.
	doubted sync.Map
}

// New returns a mount's Checker, whose work ends with lifetime.
func New(
	lifetime context.Context, records *ledger.Ledger, revoker *revocation.Revoker, jobs *pace.Jobs, logger hclog.Logger,
) *Checker {
	return &Checker{
		lifetime: lifetime,
		ledger:   records,
		revoker:  revoker,
		jobs:     jobs,
		logger:   logger,
		results:  memo.New[profile, result](lifetime, resultLife),
		setbacks: memo.New[profile, setback](lifetime, setbackLife),
	}
}

// Unchecked counts the tokens that have gone out since the plugin started although no listing
// showed them to be as their role asks. wider describes the last that was then found wider.
func (c *Checker) Unchecked() (n int, wider string) {
	wider, _ = c.lastWider.Load().(string)
	return int(c.unchecked.Load()), wider
}

// InDoubt reports whether the read-back is still failing for this root: in the last
// day a token went out unchecked, and no later one of its profile has passed.
func (c *Checker) InDoubt(conn *connection.Conn) (inDoubt bool) {
	for key, value := range c.doubted.Range {
		p, _ := key.(profile)
		at, _ := value.(time.Time)
		if p.Key == conn.Key() && time.Since(at) < resultLife {
			inDoubt = true
		} else {
			c.doubted.Delete(key)
		}
	}
	return inDoubt
}

// Check fails unless a new token may go out. It corrects the record to what
// Keepit shows. The caller calls handedOut once the token has its lease.
func (c *Checker) Check(
	ctx context.Context, conn *connection.Conn, r *store.Record, mode store.CredentialMode, w *problem.Warnings,
) (handedOut func(), err error) {
	p := profile{
		Key:     conn.Key(),
		account: r.AccountID,
		acl:     r.ACL,
		mode:    mode,
		byDate:  r.ByDate,
		strict:  conn.ReadBack == store.Strict,
	}
	last, passedAt, _ := c.results.Peek(p)
	if last == passed && time.Since(passedAt) < passLife {
		r.Listed = true
		return func() {
			if time.Since(passedAt) > oldPass {
				c.checkAfterwards(conn, p, *r, false)
			}
		}, nil
	}

	waits := c.waitsFor(conn, p, r)
	found, err := c.awaitInspection(ctx, conn, p, r, waits)
	if err != nil {
		return nil, fmt.Errorf("the token %w, so it is deleted and not handed out: %w", ErrUnchecked, err)
	}
	if found.ShortBy > 0 {
		r.ExpiresAt = r.ExpiresAt.Add(-found.ShortBy)
		w.Warnf("the lease is shortened, as %s", found.Shorter)
	}
	last, _, _ = c.results.Peek(p)
	if err := judge(found, last, conn.ReadBack, w); err != nil {
		return nil, err
	}
	return func() {
		if found.Wider != "" || found.Unknown != "" {
			c.unchecked.Add(1)
			c.doubted.Store(p, time.Now())
		}
		// Keepit may answer a listing that has more time than this token could give it.
		if keepitapi.IsOutage(found.Why) && waits.patience < conn.Timeout() {
			c.checkAfterwards(conn, p, *r, true)
		}
	}, nil
}

// waits are the times that a read-back allows.
type waits struct {
	// lag is how long Keepit may take to list a new token, and patience how long to answer one call.
	lag, patience time.Duration
	// afterSilence is set if Keepit has lately left this profile's listing unanswered.
	afterSilence bool
}

// waitsFor leaves a token most of its life. A wait that was lately in vain is not
// repeated in full, unless the token would otherwise be refused.
func (c *Checker) waitsFor(conn *connection.Conn, p profile, r *store.Record) waits {
	life := max(time.Until(r.ExpiresAt), 0)
	allowed := waits{
		lag:      min(connection.LongestLag, conn.Timeout()*2/3, life/2),
		patience: min(conn.Timeout(), life/3),
	}
	last, _, _ := c.setbacks.Peek(p)
	switch {
	case p.strict:
	case last == notListed:
		allowed.lag = 0
	case last == unanswered:
		allowed.patience = min(allowed.patience, conn.Patience(shortWait))
		allowed.afterSilence = true
	}
	return allowed
}

// awaitInspection waits for inspect as long as the request can. If the request has
// to give up, the inspection goes on, so that the next one finds its profile checked.
func (c *Checker) awaitInspection(
	ctx context.Context, conn *connection.Conn, p profile, r *store.Record, allowed waits,
) (evidence.Finding, error) {
	var found evidence.Finding
	var err error
	inspected := *r
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The token has cost Keepit a call already, so its check goes before the creates of others.
		ctx, cancel := context.WithTimeout(pace.WithPriority(c.lifetime, pace.Finishing), server.LongestRequest)
		defer cancel()
		found, err = c.inspect(ctx, conn, p, &inspected, allowed)
	}()

	// After a silence, the listing ahead of this one is likely to be as silent.
	var silence <-chan time.Time
	if allowed.afterSilence {
		silence = time.After(allowed.lag + allowed.patience)
	}
	select {
	case <-done:
		*r = inspected
		return found, err
	case <-silence:
		why := keepitapi.NotMade("list tokens", "no answer in time, as for the last token")
		return evidence.Finding{Why: why, Unknown: why.Error()}, nil
	case <-ctx.Done():
		return evidence.Finding{}, connection.ErrNoTurn
	}
}

// inspect compares a token with its record, and remembers what that shows of its
// profile. It fails only if Keepit was not asked, or was not waited for.
func (c *Checker) inspect(
	ctx context.Context, conn *connection.Conn, p profile, r *store.Record, allowed waits,
) (evidence.Finding, error) {
	started := time.Now()
	found, err := compare(ctx, conn, r, allowed)
	if err != nil {
		return evidence.Finding{}, err
	}
	found = weigh(found, p.strict)

	switch result := resultOf(found); result {
	case untold:
		if errors.Is(found.Why, connection.ErrNotListed) && allowed.lag > 0 {
			c.setbacks.Put(p, notListed, time.Now())
		} else if allowed.patience == conn.Timeout() && time.Since(started) >= conn.Timeout() {
			c.setbacks.Put(p, unanswered, time.Now())
		}
		return found, nil
	case passed:
		// A pass counts from its token's making, so it never hides a later token that was wider.
		c.results.Put(p, passed, r.IssuedAt)
		c.doubted.Delete(p)
	default:
		c.results.Put(p, result, time.Now())
	}
	c.setbacks.Put(p, noSetback, time.Now())
	return found, nil
}

// compare says how a listing shows a token. It notes in the record what the listing adds.
func compare(ctx context.Context, conn *connection.Conn, r *store.Record, allowed waits) (evidence.Finding, error) {
	listing, err := conn.AwaitListed(ctx, r.AccountID, r.Username, allowed.lag, allowed.patience)
	if keepitapi.IsNotAsked(err) {
		return evidence.Finding{}, err
	}
	if err != nil {
		return evidence.Finding{Why: err, Unknown: err.Error()}, nil
	}
	ctx = pace.WithPatience(ctx, conn.Patience(allowed.patience))
	rights, err := conn.RightsFor(ctx, r.AccountID, r.IssuedAt, listing.Tokens[r.Username])
	if err != nil {
		return evidence.Finding{}, err
	}

	found := evidence.Prove(listing, "", r, rights)
	r.Listed = true
	if found.Wider != "" {
		// The record may be deleted once the token has ended, which may be never.
		r.EndedBy = listing.LastEnd(found.Token)
	}
	return found, nil
}

// checkAfterwards reads back, in the background, a token that has gone out. What
// it cannot tell is left to the next issue. isCounted is set if it went out as unchecked.
func (c *Checker) checkAfterwards(conn *connection.Conn, p profile, token store.Record, isCounted bool) {
	c.jobs.Start(p, server.LongestRequest, func(ctx context.Context) {
		ctx = pace.WithPriority(ctx, pace.Finishing)
		found, _ := c.inspect(ctx, conn, p, &token, waits{lag: connection.LongestLag, patience: conn.Timeout()})
		if found.Wider == "" {
			return
		}

		fate := "it stays, as read_back is warn"
		if judge(found, untold, conn.ReadBack, new(problem.Warnings)) != nil {
			fate = "it is ended"
			c.revokeWider(pace.WithPriority(ctx, pace.Revocation), &token)
		}
		if !isCounted {
			c.unchecked.Add(1)
		}
		c.lastWider.Store(fmt.Sprintf("token %s went out at %s and was then found wider than its role (%s); %s",
			token.ID, instant.Format(token.IssuedAt), found.Wider, fate))
		c.logger.Error("a token that went out is wider than its role; run tidy to find others, and selftest",
			"token_id", token.ID, "role", token.Role, "finding", found.Wider, "outcome", fate)
	})
}

func (c *Checker) revokeWider(ctx context.Context, token *store.Record) {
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
