package reconcile

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
)

// cleanUpAll cleans up one account's discrepancies, and returns the first failure. All accounts
// share the pool. The first delete goes alone, and none follows one that meets an outage.
func (r *Reconciler) cleanUpAll(
	ctx context.Context, search *inventory.Search, pool *pace.Pool, found []*Discrepancy,
) (failure error) {
	starting, stopStarting := context.WithCancel(ctx)
	defer stopStarting()
	var first sync.Once
	var running sync.WaitGroup
	for i, d := range slices.DeleteFunc(slices.Clone(found), (*Discrepancy).isOnlyReported) {
		running.Add(1)
		begun := pool.Go(starting, func() {
			defer running.Done()
			err := r.cleanUp(ctx, search, d)
			if err != nil {
				first.Do(func() { failure = err })
			}
			if keepitapi.IsOutage(err) || keepitapi.IsNotAsked(err) {
				stopStarting()
			}
		})
		if !begun {
			running.Done()
			running.Wait()
			return cmp.Or(failure, connection.ErrNoTurn)
		}
		if i == 0 {
			running.Wait()
		}
	}
	running.Wait()
	return failure
}

// isOnlyReported reports whether tidy leaves a token as it is, even without dry_run.
func (d *Discrepancy) isOnlyReported() bool {
	return d.Finding != Orphaned && (d.Finding != Gone || d.unproven)
}

// cleanUp deletes an orphan at Keepit, or the record of a token that is gone. It sends no delete for
// the latter. If the listing left that token out by mistake, its lease goes on and deletes it in the end.
func (r *Reconciler) cleanUp(ctx context.Context, search *inventory.Search, d *Discrepancy) (err error) {
	if d.Finding == Orphaned {
		orphan := store.Target{Host: search.Conn.Host, AccountID: d.Account, Username: d.Username}
		err = r.revoker.DeleteAtKeepit(ctx, orphan)
	} else {
		err = r.ledger.DeleteRecordOnly(ctx, store.Target{Role: d.Role, ID: d.ID})
	}
	if err != nil {
		d.Detail = fmt.Sprintf("%s; %s", d.Detail, err)
		return err
	}
	d.Cleaned = true
	return nil
}
