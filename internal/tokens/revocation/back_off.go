package revocation

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

const (
	// accountRest has an account that keeps failing sit out every other sweep. A
	// token is then still deleted within three minutes of its account answering again.
	accountRest = 90 * time.Second
	// waitDivisor spaces the tries that can prove nothing: each comes after this
	// part of the time that the doubt has lasted, which makes about 50 in a month.
	waitDivisor = 4
)

// backOff is what the sweep remembers of its failures. Losing it only costs calls.
type backOff struct {
	// accounts has the last failure in each account that fails.
	accounts map[string]setback
	// failedAt has when each token last failed, so that those which always fail go last.
	failedAt map[string]time.Time
	doubts   map[doubtKey]doubt
	// outage is why the mount's own account fails, which stands for all.
	outage error
}

type setback struct {
	progress
	tokenID   string
	at        time.Time
	restUntil time.Time
}

// doubt is a token that no listing can prove gone, or an account that is out of reach.
type doubt struct {
	since   time.Time
	nextTry time.Time
}

// doubtKey has either a token's id or an account's.
type doubtKey struct {
	tokenID string
	account string
}

func newBackOff() backOff {
	return backOff{accounts: map[string]setback{}, failedAt: map[string]time.Time{}, doubts: map[doubtKey]doubt{}}
}

// due returns the records that are to be tried now. Those come first
// whose account, and then whose token, has gone longest without failing.
func (b *backOff) due(records []ledger.Summary, now time.Time) []ledger.Summary {
	doubts := map[doubtKey]doubt{}
	records = slices.DeleteFunc(records, func(s ledger.Summary) bool {
		key := doubtKey{tokenID: s.ID}
		if s.Standing == ledger.OutOfReach {
			key = doubtKey{account: s.Account()}
		}
		d, isInDoubt := b.doubts[key]
		if isInDoubt {
			doubts[key] = d
		}
		isWaiting := now.Before(d.nextTry) && s.Standing != ledger.Expired
		return isWaiting || now.Before(s.KeepUntil()) || now.Before(b.accounts[s.Account()].restUntil)
	})
	b.doubts = doubts
	slices.SortFunc(records, func(x, y ledger.Summary) int {
		return cmp.Or(
			b.accounts[x.Account()].at.Compare(b.accounts[y.Account()].at),
			b.failedAt[x.ID].Compare(b.failedAt[y.ID]),
		)
	})
	return records
}

// note takes in what came of a try in the sweep that began at started.
func (b *backOff) note(s ledger.Summary, p progress, started time.Time) {
	switch {
	case p.outcome == notAsked:
		return
	case p.next == setAside, s.Standing == ledger.OutOfReach && p.next == retry:
		b.prolong(doubtKey{account: s.Account()}, started)
	case p.outcome == unprovable:
		b.prolong(doubtKey{tokenID: s.ID}, started)
	}
	b.outage = nil // If it goes on, this sweep ends by saying so again.

	last, wasFailing := b.accounts[s.Account()]
	switch {
	case p.next != retry:
		// Another token's success says nothing of a token that Keepit refuses to delete.
		if last.tokenID == s.ID || last.outcome == accountFailed || last.isFailedDelete() {
			delete(b.accounts, s.Account())
		}
	case s.Standing != ledger.OutOfReach:
		next := setback{progress: p, tokenID: s.ID, at: started, restUntil: last.restUntil}
		if wasFailing && last.at.Before(started) {
			next.restUntil = started.Add(accountRest)
		}
		b.accounts[s.Account()] = next
		b.failedAt[s.ID] = started
	}
}

// prolong puts the next try off. While a create may still land, every sweep tries.
func (b *backOff) prolong(key doubtKey, now time.Time) {
	d := doubt{since: cmp.Or(b.doubts[key].since, now)}
	if lasted := now.Sub(d.since); lasted > evidence.LateWindow {
		d.nextTry = now.Add(lasted / waitDivisor)
	}
	b.doubts[key] = d
}

// noteOutage takes in what the mount's own account answered, if it was asked and failed.
func (b *backOff) noteOutage(err error) {
	if err != nil {
		b.outage = err
		// The accounts' own failures were only signs of this one, and must not outlast it.
		maps.DeleteFunc(b.accounts, func(_ string, s setback) bool { return s.outcome == accountFailed })
	}
}

// forgetSettled drops the failures of tokens that are no longer owed.
func (b *backOff) forgetSettled(records *ledger.Ledger) {
	isSettled := func(id string) bool {
		s, _ := records.Find(id)
		return !s.Standing.IsOwed()
	}
	maps.DeleteFunc(b.accounts, func(_ string, s setback) bool { return isSettled(s.tokenID) })
	maps.DeleteFunc(b.failedAt, func(id string, _ time.Time) bool { return isSettled(id) })
	if len(b.failedAt) == 0 {
		b.outage = nil
	}
}

// failure says why clean-ups fail, or is nil.
func (b *backOff) failure() error {
	if b.outage != nil {
		return fmt.Errorf("in every account: %w", b.outage)
	}
	if len(b.accounts) == 0 {
		return nil
	}
	example := slices.Min(slices.Collect(maps.Keys(b.accounts)))
	return failureIn(len(b.accounts), example, b.accounts[example].reason)
}
