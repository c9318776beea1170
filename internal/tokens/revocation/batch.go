package revocation

import (
	"context"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// failuresToBrake is how many failures in a row make a batch suspect that Keepit fails for all.
const failuresToBrake = 4

// batch is one run over many tokens. It asks a Keepit that fails less: it passes over
// the rest of an account that is down, and over every account if the mount's own is down too.
type batch struct {
	*Revoker
	// wary is set if the last run had failures. A delete is then sent only
	// once, until one has gone through in its account.
	wary bool

	mu       sync.Mutex
	accounts map[string]accountRun
	begun    bool
	// failedAccounts and failedDeletes count the failures in a row, in any account.
	// A failed delete is one that got a 500 or a gateway's 200 in an account that gives listings.
	failedAccounts int
	failedDeletes  int

	// asking guards what the mount's own account has answered.
	asking pace.Lock
	asked  bool
	// outage is why the mount's own account fails, if it was asked and does.
	outage error
}

// accountRun is how an account has fared in a batch.
type accountRun int

const (
	accountUnproven accountRun = iota
	accountDeletes             // its last delete went through
	accountDown
	accountOutOfReach
)

func (r *Revoker) newBatch() *batch {
	return &batch{Revoker: r, accounts: map[string]accountRun{}, asking: pace.NewLock()}
}

// run calls work for each token that still has a record and that no request holds,
// until ctx ends. work tries to revoke the token.
func (b *batch) run(ctx context.Context, records []ledger.Summary, work func(ledger.Summary, attempts) progress) {
	var limiter *pace.Limiter
	if conn, _ := b.conns.Find(ctx); conn != nil {
		limiter = conn.Client.Limiter()
	}
	eachByAccount(ctx, limiter, records, ledger.Summary.Account, func(s ledger.Summary) {
		how, goAhead := b.admit(ctx, s)
		// A request may have got to the token first, or still be working on it.
		if s, _ := b.ledger.Find(s.ID); goAhead && s.Standing.IsIdle() {
			b.note(s, work(s, how))
		}
	})
}

// admit says whether a token is worth a try, and of how many attempts.
func (b *batch) admit(ctx context.Context, s ledger.Summary) (_ attempts, goAhead bool) {
	b.mu.Lock()
	account := b.accounts[s.Account()]
	// One token is always tried, as deletes may work where the sign-in that stands for all does not.
	manyAccountsFail := b.begun && b.failedAccounts >= failuresToBrake
	manyDeletesFail := b.failedDeletes >= failuresToBrake
	b.begun = true
	b.mu.Unlock()

	switch {
	case account == accountDeletes:
		return withRetries, true
	case account == accountDown, account == accountOutOfReach && s.Standing == ledger.OutOfReach:
		return onlyOnce, false
	case manyDeletesFail, manyAccountsFail && b.ownAccountFails(ctx):
		return onlyOnce, false
	case b.wary:
		return onlyOnce, true
	}
	return withRetries, true
}

// ownAccountFails asks Keepit once a batch. Only the mount's own account speaks for all.
func (b *batch) ownAccountFails(ctx context.Context) bool {
	if b.asking.Acquire(ctx) != nil {
		return true // The batch's time is over, so no more is begun.
	}
	defer b.asking.Release()
	conn, _ := b.conns.Find(ctx)
	if conn != nil && !b.asked {
		b.asked = true
		if _, err := conn.Client.Once().WhoAmI(ctx); !keepitapi.IsNotAsked(err) {
			b.outage = err
		}
	}
	return b.outage != nil
}

func (b *batch) note(s ledger.Summary, p progress) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case p.outcome == notAsked, p.outcome == storageFailed:
	case p.outcome == accountFailed:
		b.accounts[s.Account()] = accountDown
		b.failedAccounts++
	case p.outcome == outOfReach:
		b.accounts[s.Account()] = accountOutOfReach
	case p.isFailedDelete():
		b.failedDeletes++
		if b.accounts[s.Account()] == accountDeletes {
			b.accounts[s.Account()] = accountUnproven
		}
	case p.outcome == gone:
		b.failedAccounts = 0
		b.failedDeletes = 0
		if b.accounts[s.Account()] != accountDown {
			b.accounts[s.Account()] = accountDeletes
		}
	}
}

// isFailedDelete reports whether Keepit gave a listing, and yet neither did the delete nor refused it.
func (p progress) isFailedDelete() bool {
	isAnswered := p.outcome == unsettled || p.outcome == stillWorks
	return isAnswered && p.next == retry && keepitapi.MayHaveActed(p.reason) && !keepitapi.IsRefusal(p.reason)
}

// FreePlaces does what the next sweep would for the tokens that count towards a role's
// max_tokens and may not exist. If it fails, they go on counting.
func (r *Revoker) FreePlaces(ctx context.Context, uncertain []ledger.Summary) {
	patience := connection.SideQuestion
	if conn, _ := r.conns.Find(ctx); conn != nil {
		patience = conn.Patience(patience)
	}
	worthAsking := slices.DeleteFunc(slices.Clone(uncertain), func(s ledger.Summary) bool {
		return !s.Target().IsNamed() && !evidence.IsPastLag(s.Target(), time.Now())
	})
	_, _ = r.freeing.Get(ctx, uncertain[0].Role(), func(ctx context.Context) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		r.newBatch().run(ctx, worthAsking, func(s ledger.Summary, how attempts) progress {
			return r.revoke(ctx, s.Target(), how)
		})
		return struct{}{}, nil
	})
}
