package reconcile

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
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
	ctx = pace.WithPriority(ctx, pace.Background)
	conn := search.Conn
	plan := newSurvey(conn, asked.Account, []string{asked.Account})
	if asked.Account == "" {
		if plan, err = r.planAll(ctx, conn, asked.After, w); err != nil {
			return nil, err
		}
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
	deletes := pace.NewPool(conn.Client.Limiter())
	defer deletes.Wait()
	report.Coverage, err = plan.run(ctx, w, func(visit context.Context, account string) error {
		found, err := r.compare(visit, search, account, leased[account])
		if err != nil && asked.Account == "" {
			return r.unlessOutOfReach(visit, conn, account, err)
		} else if err != nil {
			return r.blameAccountID(visit, conn, account, err)
		}
		for _, d := range found {
			if d.madeAt.After(cutOff) {
				d.Finding = Skipped
			}
		}
		var failure error
		if !asked.DryRun {
			failure = r.cleanUpAll(ctx, search, deletes, found)
		}
		mu.Lock()
		defer mu.Unlock()
		report.discrepancies = append(report.discrepancies, found...)
		unfinished = cmp.Or(unfinished, failure)
		return nil
	})
	if err != nil {
		return nil, err
	}
	plan.adviseResuming(report.Coverage, w)
	report.discrepancies = slices.DeleteFunc(report.discrepancies, func(d *Discrepancy) bool {
		return report.isLeft(d.Account) && !d.Cleaned
	})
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
