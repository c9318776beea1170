package revocation

import (
	"context"
	"sync"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/keepitapi"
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
	// thorough is set for an operator who waits. Failed deletes in other accounts then keep no account from its try.
	thorough bool

	mu       sync.Mutex
	accounts map[string]accountRun
	begun    bool
	// failedAccounts counts the accounts in a row that were down, and failedDeletes those
	// in which a delete got a 500 or a gateway's 200 although they give listings.
	failedAccounts int
	failedDeletes  int

	// asking guards what the mount's own account has answered.
	asking pace.Lock
	asked  bool
	// outage is why the mount's own account fails, if it was asked and does.
	outage error
}

// accountRun is how an account has fared in a batch.
type accountRun struct {
	isDown       bool
	isOutOfReach bool
	// deletes is set if its last delete went through.
	deletes bool
	// failedDeletes counts those in a row.
	failedDeletes int
}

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
	case account.isDown, account.failedDeletes >= failuresToBrake:
		return onlyOnce, false
	case account.isOutOfReach && s.Standing == ledger.OutOfReach:
		return onlyOnce, false
	case account.deletes:
		return withRetries, true
	case manyDeletesFail && (!b.thorough || account.failedDeletes > 0):
		return onlyOnce, false
	case manyAccountsFail && b.ownAccountFails(ctx):
		return onlyOnce, false
	case b.wary, manyDeletesFail:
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
	account := b.accounts[s.Account()]
	switch {
	case p.outcome == accountFailed && !account.isDown:
		account.isDown = true
		b.failedAccounts++
	case p.outcome == outOfReach:
		account.isOutOfReach = true
	case p.isFailedDelete():
		if account.failedDeletes == 0 {
			b.failedDeletes++
		}
		account.deletes = false
		account.failedDeletes++
	case p.outcome == gone:
		account.deletes = true
		account.failedDeletes = 0
		b.failedAccounts = 0
		b.failedDeletes = 0
	}
	b.accounts[s.Account()] = account
}

// isFailedDelete reports whether Keepit gave a listing, and yet neither did the delete nor refused it.
func (p progress) isFailedDelete() bool {
	isAnswered := p.outcome == unsettled || p.outcome == stillWorks
	return isAnswered && p.next == retry && keepitapi.MayHaveActed(p.reason) && !keepitapi.IsRefusal(p.reason)
}
