package ledger

import (
	"context"
	"slices"
	"time"
	"unique"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// recallMemory outlasts any request that may have been under way at a recall.
const recallMemory = 5 * time.Minute

var errRevokedMeanwhile = problem.Invalidf("an operator revoked the token while it was being issued, " +
	"so it is not handed out")

// recall is an order to revoke all tokens that match. It is kept for the
// requests that were under way then and had no record yet.
type recall struct {
	number  int
	at      time.Time
	matches func(Summary) bool
}

// lastRecallKey is the key of the number of the last recall before a request began.
type lastRecallKey struct{}

// revoke makes the token the sweep's, or that of the request which holds it, to delete.
func (e *entry) revoke() {
	e.revoked = true
	if e.State() == store.Live {
		e.setState(store.Revoking)
	}
}

func (e *entry) setState(state store.State) {
	t := e.traits.Value()
	t.state = state
	e.traits = unique.Make(t)
}

func (l *Ledger) isRevoked(id string) bool {
	defer l.lock()()
	e := l.index.entries[id]
	return e != nil && e.revoked
}

// MarkRevoking notes that a token is to be deleted: at once in memory, so that its
// lease is not renewed and the sweep takes it even if storage fails, and then in storage.
func (l *Ledger) MarkRevoking(ctx context.Context, of store.HasTarget) error {
	token := of.Target()
	unlock := l.lock()
	// Once a role's keys are listed, a record that the index lacks is one that has been deleted.
	isListed := l.listed[allRoles] || l.listed[token.Role]
	if !isListed && l.index.entries[token.ID] == nil {
		l.index.put(&store.Record{ID: token.ID, Role: token.Role, State: stateUnread})
	}
	l.index.change(token.ID, (*entry).revoke)
	unlock()
	return l.changeState(ctx, token, store.Revoking, store.Live)
}

// MarkOutOfReach stores that the root no longer reaches the account of a token that is to be deleted.
func (l *Ledger) MarkOutOfReach(ctx context.Context, token store.Target) error {
	if err := l.changeState(ctx, token, store.OutOfReach, store.Pending, store.Live, store.Revoking); err != nil {
		return err
	}
	// The index also has the records whose write failed and did not land.
	defer l.lock()()
	l.index.change(token.ID, func(e *entry) { e.setState(store.OutOfReach) })
	return nil
}

// changeState gives a stored record another state, if it has one of the states in from.
func (l *Ledger) changeState(ctx context.Context, token store.Target, to store.State, from ...store.State) error {
	defer l.own(token.ID)()
	r, err := l.stored.Get(ctx, token.Role, token.ID)
	if r == nil || !slices.Contains(from, r.State) {
		return err
	}
	r.State = to
	return l.write(ctx, r)
}

// BeginIssue returns the context for a request for a token. With it, Hold refuses
// a token that matches a Recall which came after this moment.
func (l *Ledger) BeginIssue(ctx context.Context) context.Context {
	l.mu.Lock()
	defer l.mu.Unlock()
	return context.WithValue(ctx, lastRecallKey{}, l.lastRecall)
}

// Recall marks every token that matches as one to be deleted, all at one moment and
// in memory only, and returns them as they were before. That includes the tokens
// that are being issued, whose requests then fail.
func (l *Ledger) Recall(ctx context.Context, matches func(Summary) bool) (found []Summary, err error) {
	if err := l.ReadAll(ctx); err != nil {
		return nil, err
	}
	defer l.lock()()
	l.lastRecall++
	l.recalls = slices.DeleteFunc(l.recalls, func(r recall) bool { return time.Since(r.at) > recallMemory })
	l.recalls = append(l.recalls, recall{number: l.lastRecall, at: time.Now(), matches: matches})
	for id, e := range l.index.entries {
		if e.Standing.IsReadable() && matches(e.Summary) {
			found = append(found, e.Summary)
			l.index.change(id, (*entry).revoke)
		}
	}
	return found, nil
}

// wasRecalled reports whether a recall that came during a request matches its new record. The index is locked.
func (l *Ledger) wasRecalled(ctx context.Context, r *store.Record) bool {
	before, isIssue := ctx.Value(lastRecallKey{}).(int)
	if !isIssue || before == l.lastRecall {
		return false
	}
	s := summarise(r)
	return slices.ContainsFunc(l.recalls, func(c recall) bool { return c.number > before && c.matches(s) })
}
