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
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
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
	events    *server.Events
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
		events:    p.Events,
		freeing:   memo.New[string, struct{}](p.Conns.Lifetime(), time.Second),
	}
}

// deleteTokenAndRecord deletes a token at Keepit, and then its record.
func (r *Revoker) deleteTokenAndRecord(ctx context.Context, token store.Target) error {
	err := r.DeleteAtKeepit(ctx, token)
	// What Keepit says of an expired token is unknown, but it has had its chance
	// to delete one: the expiry could have been removed there. A create that lands
	// after the date that it gives may make a token all the same.
	landed := token.IsNamed() || time.Since(token.IssuedAt) > store.LongestTimeout+evidence.LateWindow
	answered := (isFinal(err) || errors.Is(err, errMayAppear)) && !errors.Is(err, errOutlives)
	if landed && answered && instant.HasPassed(token.EndedBy) {
		err = nil
	}
	if err == nil {
		err = r.ledger.DeleteRecordOfGoneToken(ctx, token)
	}
	if err == nil && token.IsNamed() {
		r.events.AnnounceEnd(ctx, &store.Record{
			ID: token.ID, Role: token.Role, ACL: token.ACL, AccountID: token.AccountID,
		})
	}
	return err
}

// DeleteTokenOrLeaveToSweep deletes a token and its record. If that fails, it stores the record as one to be revoked.
func (r *Revoker) DeleteTokenOrLeaveToSweep(ctx context.Context, record *store.Record) error {
	token := record.Target()
	err := r.deleteTokenAndRecord(ctx, token)
	if err == nil || !token.IsNamed() {
		return err
	}
	record.State = store.Revoking
	if unsaved := r.ledger.Save(ctx, record); unsaved != nil {
		// If the process ended now, the record would still be that of a live lease.
		return errors.Join(unlessMayAppear(err), unsaved)
	}
	return err
}

func unlessMayAppear(err error) error {
	if errors.Is(err, errMayAppear) {
		return nil
	}
	return err
}
