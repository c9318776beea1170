package selftest

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// These checks are about the ways in which a token ends: its one use, its deletion and its limits.

func (t *trial) singleUse(ctx context.Context) string {
	token := t.Mint(ctx, t.Conn.Client, mint.Order{Grant: grant.Grant{ACL: t.ACL, SingleUse: true}}, refused)
	t.Require(t.SignsIn(ctx, token, token.IssuedAt), "a single-use token does not work even once")
	exists := t.Exists(ctx, token)
	if !exists && time.Since(token.IssuedAt) >= t.Lag {
		token.ExpectGone() // The check may have been stopped just after the token was spent.
	}
	t.Require(!exists, "a single-use token worked twice")
	return "a single-use token ended with its first use"
}

// delete relies on Keepit's generated names, which nearly always need escaping in a URL.
func (t *trial) delete(ctx context.Context) string {
	t.deleted = t.MintWorking(ctx, t.Conn.Client, grant.Grant{ACL: t.ACL}, "")
	t.Require(t.Deletes(ctx, t.Conn.Client, t.deleted, refused), "a deleted token still works")
	if keepitapi.EscapeName(t.deleted.Username) == t.deleted.Username {
		return "a deleted token is gone, though its name needed no escaping"
	}
	return "a deleted token is gone"
}

const (
	// longestWatch bounds the wait for Keepit to forget a sign-in, and watchEvery is the time between two tries.
	longestWatch = 16 * time.Second
	watchEvery   = 2 * time.Second
)

// endsAtOnce is the one check that reports sign-ins which Keepit remembers. The others see past them.
func (t *trial) endsAtOnce(ctx context.Context) string {
	if len(t.LateSignIns) == 0 {
		t.Assume(t.deleted.Deleted, "no token was seen to be deleted")
		return "a deleted token was rejected at once"
	}
	clauses := make([]string, len(t.LateSignIns))
	end := time.Now().Add(longestWatch)
	var watches sync.WaitGroup
	for i, late := range t.LateSignIns {
		// Each watch gets a context without the listener, which is for one call at a time.
		watches.Go(func() { clauses[i] = t.watch(keepitapi.Listen(ctx, func(string) {}), late, end) })
	}
	watches.Wait()
	t.Require(false, strings.Join(clauses, ", and "))
	return ""
}

// watch signs in until Keepit rejects credentials that have ended, and says how long that took.
func (t *trial) watch(ctx context.Context, late probe.LateSignIn, end time.Time) string {
	var worked time.Duration
	for {
		_, err := t.Conn.Client.As(late.Credentials).WhoAmI(ctx)
		elapsed := time.Since(late.EndedAt).Round(time.Second)
		if keepitapi.IsRejection(err) {
			return fmt.Sprintf("%s went on working for up to %s", late.What, max(elapsed, time.Second))
		}
		if err == nil {
			worked = elapsed
		}
		if err != nil || time.Now().After(end) || !pace.Pause(ctx, watchEvery) {
			return fmt.Sprintf("%s still worked after %s, when the self-test stopped waiting", late.What, worked)
		}
	}
}

// limitApplied returns the steps that check whether a limit ends a token. One token shows that
// such tokens work. The other first signs in after its end, so Keepit has nothing to remember.
func limitApplied(limit probe.Limit) func(*trial, context.Context) string {
	return func(t *trial, ctx context.Context) string {
		unused := t.MintUnused(ctx, limit)
		used := t.MintShortLived(ctx, t.ACL, limit)
		if t.Outlives(ctx, unused) {
			used.EndedBy = time.Time{} // It will not end either, so its record must stay until it is deleted.
			t.Require(false, "a token still works after its "+string(limit))
		}
		t.AwaitEnd(ctx, used)
		if t.Accepts(ctx, used, used.Password) {
			t.NoteLateSignIn(probe.PastItsLimit, used, used.Password, time.Now())
		}
		// This call is for the report alone, which then shows how Keepit answers the delete of an expired token.
		_ = t.Conn.Client.DeleteToken(ctx, t.Account, unused.Username)
		return "a token stopped working at its " + string(limit)
	}
}

func (t *trial) lifetimeFixed(ctx context.Context) string {
	use := func(token *probe.Token) {
		t.Assume(t.Accepts(ctx, token, token.Password), "a token did not sign in during its lifetime")
	}
	t.EndsDespite(ctx, probe.ByLifetime, use, "a token that was used still works after its lifetime")
	return "a token stopped working at its lifetime, although it was used"
}

// earlierLimitWins gives two tokens the other limit as well, with a later end. It does
// so by an update, which is the only call in which the engine sends both.
func (t *trial) earlierLimitWins(ctx context.Context) string {
	byLifetime := t.MintUnused(ctx, probe.ByLifetime)
	byExpires := t.MintUnused(ctx, probe.ByExpires)
	t.AwaitKnown(ctx, byExpires)
	laterExpires := grant.Life{Span: byLifetime.Life.Span, Date: t.ExpiresIn(probe.LongestLife).Date}
	t.Update(ctx, t.Conn.Client, byLifetime, probe.Change{Password: byLifetime.Password, Life: laterExpires}, "")
	// Whether an update starts a lifetime again is another check's question.
	byLifetime.LifeFrom = time.Now()
	longerLifetime := grant.Life{Span: probe.LongestLife, Date: byExpires.Life.Date}
	t.Update(ctx, t.Conn.Client, byExpires, probe.Change{Password: byExpires.Password, Life: longerLifetime}, "")

	t.Require(!t.Outlives(ctx, byLifetime), "a token that has a later expires works past its lifetime")
	t.Require(!t.Outlives(ctx, byExpires), "a token that has a longer lifetime works past its expires")
	return "a token with a lifetime and an expires ends at the earlier"
}
