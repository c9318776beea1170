package tokens

import (
	"context"
	"errors"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	readBackEvery   = time.Hour
	longestReadBack = 10 * time.Second
)

// tokenKind is what a read-back vouches for. Keepit could honour one way of
// limiting a life and ignore the other.
type tokenKind struct {
	generation   uint64
	account, acl string
	byDate       bool
}

// readBackMemory holds the outcome of the last read-back that could tell.
type readBackMemory struct {
	mu       sync.Mutex
	outcomes map[tokenKind]readBackOutcome
}

type readBackOutcome struct {
	passedAt time.Time
	wider    bool
}

func (m *readBackMemory) last(kind tokenKind) readBackOutcome {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.outcomes[kind]
}

func (m *readBackMemory) note(kind tokenKind, outcome readBackOutcome) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.outcomes == nil {
		m.outcomes = map[tokenKind]readBackOutcome{}
	}
	m.outcomes[kind] = outcome
}

// readBack checks that Keepit made a new token as it was asked to, unless one
// of its kind has passed in the last hour. It corrects the record's times to
// what Keepit shows.
func (m *readBackMemory) readBack(ctx context.Context, c *connection.Conn, r *store.Record, w *problem.Warnings) error {
	kind := tokenKind{c.Generation(), r.AccountID, r.ACL, r.ByDate}
	if time.Since(m.last(kind).passedAt) < readBackEvery {
		return nil
	}
	patience := longestReadBack
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, min(patience, time.Until(r.ExpiresAt)/3))
	defer cancel()

	switch found := inspect(c, ctx, r); found.Verdict {
	case asAsked:
		m.note(kind, readBackOutcome{passedAt: time.Now()})
	case shorter:
		r.ExpiresAt = r.ExpiresAt.Add(-found.shortBy)
		w.Warnf("the lease is shortened, as %s", found.Detail)
	case CannotTell:
		if m.last(kind).wider {
			return problem.Upstreamf("the last token of this kind was wider than its role, and this one could not be read back, so it is deleted: %s", found.Detail)
		}
		w.Warnf("the token could not be read back to check its acl and expiry: %s", found.Detail)
	case Wider:
		m.note(kind, readBackOutcome{wider: true})
		return problem.Upstreamf("Keepit made a token wider than its role, so it is deleted and not handed out: %s; run selftest", found.Detail)
	}
	return nil
}

// inspect compares a token that was just made with its record.
func inspect(c *connection.Conn, ctx context.Context, r *store.Record) finding {
	list, err := c.FreshListing(ctx, r.AccountID)
	if err != nil && !errors.Is(err, connection.ErrListingHidesTokens) {
		return finding{Verdict: CannotTell, Detail: err.Error()}
	}
	listed := list.Tokens[r.Username]
	if listed == nil {
		c.NoteMissed(list)
		return finding{Verdict: CannotTell, Detail: "Keepit's listing does not have it"}
	}
	found := Compare(list, listed, ledger.Summarise(r))
	if found.Verdict == Wider {
		// The record may be dropped once the token has ended, which may be never.
		r.EndedBy = listed.LastEnd()
	}
	return found
}
