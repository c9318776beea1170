package reconcile

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
)

// TidyRequest says what to tidy.
type TidyRequest struct {
	DryRun bool
	// Buffer is the age under which a token is left alone.
	Buffer period.Period
	// Account, if set, is the only account to compare.
	Account string
	// After leaves out the accounts whose ids sort up to this one. It has no effect with Account.
	After string
}

// LastFindings returns the discrepancies of the last tidy since the plugin started.
func (r *Reconciler) LastFindings(context.Context) ([]*Discrepancy, error) {
	report := r.lastReport.Load()
	if report == nil {
		return nil, problem.Invalidf("no tidy has run since the plugin started; write to tidy first")
	}
	return report.discrepancies, nil
}

// Tidy compares accounts with the ledger. The report names those that it had no time for.
func (r *Reconciler) Tidy(ctx context.Context, asked TidyRequest, w *problem.Warnings) (*TidyReport, error) {
	ctx, cancel := context.WithTimeout(ctx, budget)
	defer cancel()
	search, err := r.newSearch(ctx)
	if err != nil {
		return nil, err
	}
	accounts := []string{asked.Account}
	if asked.Account == "" {
		if accounts, err = r.accountsInUse(ctx, search.Conn, w); err != nil {
			return nil, err
		}
		accounts = slices.DeleteFunc(accounts, func(id string) bool { return id <= asked.After })
	}
	// The ledger is read before any listing, so that a token issued meanwhile cannot seem gone.
	leased, err := r.leasedByAccount(ctx, search)
	if err != nil {
		return nil, err
	}

	var mu sync.Mutex
	var unfinished error
	report := &TidyReport{DryRun: asked.DryRun}
	cutOff := time.Now().Add(-asked.Buffer.From(time.Now()))
	main := cmp.Or(asked.Account, search.Conn.AccountID)
	report.Coverage, err = survey(ctx, accounts, main, w, func(account string) error {
		found, err := r.compare(ctx, search, account, leased[account])
		for _, d := range found {
			if d.madeAt.After(cutOff) {
				d.Finding = Skipped
			}
		}
		var failure error
		if !asked.DryRun {
			failure = r.cleanUpAll(ctx, search, found)
		}
		mu.Lock()
		defer mu.Unlock()
		report.discrepancies = append(report.discrepancies, found...)
		unfinished = cmp.Or(unfinished, failure)
		return err
	})
	if err != nil {
		return nil, err
	}
	if unfinished != nil {
		w.Warnf("not everything was cleaned up, so run tidy again: %s", unfinished)
	}
	slices.SortFunc(report.discrepancies, func(a, b *Discrepancy) int { return cmp.Compare(a.ID, b.ID) })
	report.advise(len(r.ledger.OwedNow()), w)
	r.lastReport.Store(report)
	return report, nil
}

// leasedByAccount returns the ids of the leased tokens. Copies of their summaries would take megabytes.
func (r *Reconciler) leasedByAccount(ctx context.Context, search *inventory.Search) (map[string][]string, error) {
	ids := map[string][]string{}
	err := r.ledger.Each(ctx, func(s ledger.Summary) {
		if s.Standing == ledger.Leased && s.Host() == search.Conn.Host {
			ids[s.Account()] = append(ids[s.Account()], s.ID)
		}
	})
	return ids, err
}

// cleanUpAll cleans up one account's discrepancies, and returns the first failure.
func (r *Reconciler) cleanUpAll(ctx context.Context, search *inventory.Search, found []*Discrepancy) error {
	err := revocation.UntilOutage(ctx, found, func(d *Discrepancy) error { return r.cleanUp(ctx, search, d) })
	return cmp.Or(err, ctx.Err())
}

// cleanUp deletes an orphan at Keepit, or the record of a token that is gone. It sends no delete for
// the latter. If the listing left that token out by mistake, its lease goes on and deletes it in the end.
func (r *Reconciler) cleanUp(ctx context.Context, search *inventory.Search, d *Discrepancy) (err error) {
	switch {
	case d.Finding == Orphaned:
		orphan := &store.Record{Host: search.Conn.Host, AccountID: d.Account, Username: d.Username}
		err = r.revoker.DeleteAtKeepit(ctx, orphan)
	case d.Finding == Gone && !d.unproven:
		err = r.ledger.DeleteRecordOnly(ctx, &store.Record{Role: d.Role, ID: d.ID})
	default:
		return nil
	}
	if err != nil {
		d.Detail = fmt.Sprintf("%s; %s", d.Detail, err)
		return err
	}
	d.Cleaned = true
	return nil
}
