package tokens

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	// passLife is how long a token that was read back vouches for others of its kind.
	passLife = time.Hour
	// longestReadBack is how long Keepit has to answer its listing.
	longestReadBack = 10 * time.Second

	unlisted = "Keepit's listing does not have it"
)

var (
	errWider     = errors.New("wider than its role")
	errUnchecked = errors.New("could not be read back")
)

// readBack checks that Keepit made a new token as it was asked to, unless one
// of its kind has passed in the last hour. It corrects the record's times to
// what Keepit shows, and returns what it found if the token may go out.
func (i *Issuer) readBack(ctx context.Context, conn *connection.Conn, r *store.Record, w *problem.Warnings) (Finding, error) {
	kind := kindOf(conn, r)
	last := i.passes.last(kind)
	if time.Since(last.passedAt) < passLife {
		return Finding{}, nil
	}
	patience := max(min(longestReadBack, conn.Timeout()/2, time.Until(r.ExpiresAt)/3), rounding/2)
	wait := min(connection.LongestLag, conn.Timeout()*2/3, time.Until(r.ExpiresAt)/2)
	if last.unlisted && conn.ReadBack != store.Strict {
		wait = 0 // It did not help the last time, so listings leave such tokens out.
	}
	found, err := i.inspect(ctx, conn, r, wait, patience)
	if err != nil {
		return found, fmt.Errorf("the token %w, so it is deleted and not handed out: %w", errUnchecked, err)
	}
	if found.shortBy > 0 {
		r.ExpiresAt = r.ExpiresAt.Add(-found.shortBy)
		w.Warnf("the lease is shortened, as %s", found.Shorter)
	}
	return found, judge(found, i.passes.last(kind), conn.ReadBack, w)
}

// judge decides whether a token goes out. known is what has been seen of its kind.
func judge(found Finding, known pass, mode store.ReadBack, w *problem.Warnings) error {
	switch {
	case found.Wider != "" && (found.primary || mode != store.Warn):
		return problem.Upstreamf("Keepit made a token %w, so it is deleted and not handed out: %s; run selftest", errWider, found.Wider)
	case found.Wider != "":
		w.Warnf("the token seems wider than its role, and goes out only because read_back is warn: %s", found.Wider)
	case found.Unknown == "":
	case known.primary || (known.wider && mode != store.Warn):
		return problem.Upstreamf("the last token of this kind was wider than its role, and this one %w, so it is deleted: %s", errUnchecked, found.Unknown)
	case mode == store.Strict:
		return problem.Upstreamf("the token %w and read_back is strict, so it is deleted and not handed out: %s; run selftest", errUnchecked, found.Unknown)
	default:
		w.Warnf("the token could not be read back to check its acl and expiry: %s", found.Unknown)
	}
	return nil
}

// inspect compares a token with its record, and notes the outcome for its
// kind. It fails only if the mount's own pacing kept it from looking. wait
// is for the token to be listed, and patience for each listing.
func (i *Issuer) inspect(ctx context.Context, conn *connection.Conn, r *store.Record, wait, patience time.Duration) (Finding, error) {
	kind := kindOf(conn, r)
	list, err := conn.AwaitListed(ctx, r.AccountID, r.Username, wait, patience)
	switch {
	case errors.Is(err, connection.ErrNoTurn):
		return Finding{}, err
	case errors.Is(err, connection.ErrNotListed):
		i.passes.update(kind, func(p *pass) { p.unlisted = true })
		return Finding{Unknown: unlisted}, nil
	case err != nil:
		return Finding{Unknown: err.Error()}, nil
	}

	listed := list.Tokens[r.Username]
	rights := RightsFor(ctx, conn, r.AccountID, r.ACL, listed)
	found := Compare(list, listed, ledger.Summarise(r), rights)
	if found.Wider != "" {
		// The record may be dropped once the token has ended, which may be never.
		r.EndedBy = list.LastEnd(listed)
	} else if ctx.Err() != nil {
		return found, connection.ErrNoTurn
	}
	i.passes.note(kind, found, r.IssuedAt, rights.Partial)
	return found, nil
}
