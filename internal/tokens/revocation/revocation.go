// Package revocation deletes tokens at Keepit: for a lease, for an operator, and in
// the sweep. It deletes a record only on evidence that its token is gone, under
// whatever name, and one account's failure holds up no other.
package revocation

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// Revoker deletes tokens at Keepit, and then their records.
type Revoker struct {
	conns     *connection.Source
	ledger    *ledger.Ledger
	inventory *inventory.Inventory
	directory *subaccounts.Directory
	events    *server.Events
	logger    hclog.Logger
	// freeing lets requests that find the same role at its max_tokens share the work.
	freeing *memo.Memory[string, struct{}]
}

// Parts are what a Revoker works with.
type Parts struct {
	Conns     *connection.Source
	Ledger    *ledger.Ledger
	Inventory *inventory.Inventory
	Events    *server.Events
	Directory *subaccounts.Directory
	Logger    hclog.Logger
}

// New returns a mount's Revoker.
func New(p Parts) *Revoker {
	return &Revoker{
		conns:     p.Conns,
		ledger:    p.Ledger,
		inventory: p.Inventory,
		directory: p.Directory,
		events:    p.Events,
		logger:    p.Logger,
		freeing:   memo.New[string, struct{}](p.Conns.Lifetime(), time.Second),
	}
}

// progress is what one try to revoke a token came to.
type progress struct {
	result
	next step
}

// failure returns the reason if the revocation has failed, and nil if it may be reported as done.
func (p progress) failure() error {
	if p.next == retry {
		return p.reason
	}
	return nil
}

// unstored adds that storage did not take what the try came to, if it did not.
func (p progress) unstored(err error) progress {
	switch {
	case err == nil:
		return p
	case p.next == retry:
		p.reason = errors.Join(p.reason, err)
		return p
	}
	return progress{result: result{outcome: storageFailed, reason: err}, next: retry}
}

// deleteTokenAndRecord tries to delete a token at Keepit, and deletes its record if that may go.
func (r *Revoker) deleteTokenAndRecord(ctx context.Context, token store.Target, how attempts) progress {
	p := progress{result: r.tryDelete(ctx, token, how)}
	p.next = nextStep(stateOf(token, time.Now()), p.outcome)
	if p.next != deleteRecord {
		return p
	}
	if err := r.ledger.DeleteRecordOfGoneToken(ctx, token); err != nil {
		return p.unstored(err)
	}
	if token.IsNamed() {
		r.events.AnnounceEnd(ctx, token)
	}
	return p
}

// revoke is deleteTokenAndRecord for a token whose record is stored. It also stores that the token is out of reach.
func (r *Revoker) revoke(ctx context.Context, token store.Target, how attempts) progress {
	p := r.deleteTokenAndRecord(ctx, token, how)
	if p.next == setAside {
		r.logOutOfReach(token)
		return p.unstored(r.ledger.MarkOutOfReach(ctx, token))
	}
	return p
}

// revokeRecord is revoke for a record that storage may not have as it is. If the
// token is not gone, it stores the record, so that the sweep goes on with it.
func (r *Revoker) revokeRecord(ctx context.Context, record *store.Record) progress {
	return r.keepUnlessGone(ctx, record, r.deleteTokenAndRecord(ctx, record.Target(), withRetries))
}

// keepUnlessGone stores a record in the state that a try to revoke its token has led to.
func (r *Revoker) keepUnlessGone(ctx context.Context, record *store.Record, p progress) progress {
	switch {
	case p.next == setAside:
		r.logOutOfReach(record.Target())
		record.State = store.OutOfReach
	case p.next != deleteRecord && record.Target().IsNamed():
		record.State = store.Revoking
	default:
		return p
	}
	// If this fails and the process ends, the record is still that of a live lease.
	return p.unstored(r.ledger.Save(ctx, record))
}

// DeleteTokenOrLeaveToSweep deletes a token and its record. Unless both are gone,
// it stores the record as one to be revoked, and returns the reason.
func (r *Revoker) DeleteTokenOrLeaveToSweep(ctx context.Context, record *store.Record) error {
	if p := r.revokeRecord(ctx, record); p.next != deleteRecord {
		return p.reason
	}
	return nil
}

func (r *Revoker) logOutOfReach(token store.Target) {
	if record, _ := r.ledger.Find(token.ID); record.Standing != ledger.OutOfReach {
		r.logger.Warn("a revoked token could not be deleted, as the root credential no longer reaches its account; "+
			"if the account has only moved, the token works until it expires",
			"token_id", token.ID, "account_id", token.AccountID)
	}
}

// detach returns a context in which one token can be deleted however slow Keepit is. It ends with the mount.
func (r *Revoker) detach(ctx context.Context) (context.Context, context.CancelFunc) {
	timeout := store.LongestTimeout
	if conn, _ := r.conns.Find(ctx); conn != nil {
		timeout = conn.Timeout()
	}
	detached, cancel := r.conns.Detach(callsPerDelete * timeout)
	return pace.WithPriority(detached, pace.PriorityOf(ctx)), cancel
}
