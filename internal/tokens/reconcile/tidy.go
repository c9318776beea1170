package reconcile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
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
	// Account is the only one to look in. Without it, After passes over the ids up to that one.
	Account, After string
}

// LastFindings returns those of the last tidy since the plugin started.
func (r *Reconciler) LastFindings(context.Context) ([]*Discrepancy, error) {
	report := r.last.Load()
	if report == nil {
		return nil, problem.Invalidf("no tidy has run since the plugin started; write to tidy first")
	}
	return report.findings, nil
}

// Tidy compares accounts with the ledger. Those that it has no time for are in the report.
func (r *Reconciler) Tidy(ctx context.Context, asked TidyRequest, w *problem.Warnings) (*TidyReport, error) {
	ctx, cancel, search, err := r.begin(ctx)
	defer cancel()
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
	// Taken before any listing, so that a token issued meanwhile cannot seem gone.
	leased, err := r.leasedByAccount(ctx, search)
	if err != nil {
		return nil, err
	}

	var mu sync.Mutex
	var unfinished error
	report, cutOff := &TidyReport{DryRun: asked.DryRun}, time.Now().Add(-asked.Buffer.From(time.Now()))
	report.Coverage, err = survey(ctx, accounts, cmp.Or(asked.Account, search.Conn.AccountID), w, func(account string) error {
		found, err := r.compare(ctx, search, account, leased[account])
		for _, d := range found {
			if d.madeAt.After(cutOff) {
				d.Finding = Skipped
			}
		}
		var failure error
		if !asked.DryRun {
			failure = cmp.Or(revocation.UntilOutage(ctx, found, func(d *Discrepancy) error { return r.cleanUp(ctx, search, d) }), ctx.Err())
		}
		mu.Lock()
		defer mu.Unlock()
		report.findings, unfinished = append(report.findings, found...), cmp.Or(unfinished, failure)
		return err
	})
	if err != nil {
		return nil, err
	}
	if unfinished != nil {
		w.Warnf("not everything was cleaned up, so run tidy again: %s", unfinished)
	}
	slices.SortFunc(report.findings, func(a, b *Discrepancy) int { return cmp.Compare(a.ID, b.ID) })
	report.advise(len(r.ledger.OwedNow()), w)
	r.last.Store(report)
	return report, nil
}

// leasedByAccount returns ids, as a copy of each summary would take megabytes.
func (r *Reconciler) leasedByAccount(ctx context.Context, search *inventory.Search) (map[string][]string, error) {
	ids := map[string][]string{}
	return ids, r.ledger.Each(ctx, func(s ledger.Summary) {
		if s.Standing == ledger.Leased && s.Host() == search.Conn.Host {
			ids[s.Account()] = append(ids[s.Account()], s.ID)
		}
	})
}

// compare returns where one account and the ledger disagree.
func (r *Reconciler) compare(ctx context.Context, search *inventory.Search, account string, leased []string) (found []*Discrepancy, err error) {
	look, err := search.Conn.Listing(ctx, account, time.Now())
	if err != nil {
		return nil, err
	}
	if look.LacksRoot {
		return nil, evidence.ErrNotWhole
	}
	var listed []*keepitapi.ListedToken
	for _, id := range leased {
		if s, known := r.ledger.Find(id); known {
			listed = append(listed, look.Find(search.IssuerID, s.Record()))
		}
	}
	rights, err := search.Conn.RightsFor(ctx, account, look.AskedAt, listed...)
	if err != nil {
		return nil, err
	}
	for _, id := range leased {
		s, _ := r.ledger.Find(id)
		if s.Standing != ledger.Leased { // A lease that was revoked meanwhile is no discrepancy.
			continue
		}
		record := s.Record()
		if d, err := discrepancyOf(record, evidence.Prove(look, search.IssuerID, record, rights), rights); err != nil {
			return nil, err
		} else if d != nil {
			found = append(found, d)
		}
	}
	strays, err := search.Strays(ctx, look, "")
	for _, t := range strays {
		if t.Relation == inventory.Orphan && !t.Primary {
			found = append(found, &Discrepancy{
				ID: t.TokenID, Username: t.Name, Account: account, Finding: Orphaned,
				Detail: "it has this mount's marker and no record", madeAt: look.Skew.Earliest(t.Created),
			})
		}
	}
	return found, err
}

// discrepancyOf fails if the account could not be compared, as that is not the same as finding nothing.
func discrepancyOf(r *store.Record, f evidence.Finding, rights *evidence.Rights) (*Discrepancy, error) {
	d := &Discrepancy{ID: r.ID, Role: r.Role, Username: r.Username, Account: r.AccountID, Finding: Gone, madeAt: r.IssuedAt}
	switch {
	case f.Verdict == evidence.Changed:
		d.Finding, d.Detail = Changed, f.Change()
	case f.Verdict == evidence.Gone:
		d.Detail = "Keepit no longer has it"
	case errors.Is(f.Why, evidence.ErrTooNew):
		d.Detail, d.unproven = f.Why.Error(), true
	case f.Verdict == evidence.AsAsked && f.Unknown != "":
		return nil, rights.Failure
	default:
		return nil, f.Why
	}
	return d, nil
}

// cleanUp sends no delete for a token that is gone. Should the listing have left
// it out after all, its lease goes on, and deletes it in the end.
func (r *Reconciler) cleanUp(ctx context.Context, search *inventory.Search, d *Discrepancy) (err error) {
	switch {
	case d.Finding == Orphaned:
		err = r.revoker.DeleteAtKeepit(ctx, &store.Record{Host: search.Conn.Host, AccountID: d.Account, Username: d.Username})
	case d.Finding == Gone && !d.unproven:
		err = r.ledger.DeleteRecordOnly(ctx, &store.Record{Role: d.Role, ID: d.ID})
	default:
		return nil
	}
	if d.Cleaned = err == nil; err != nil {
		d.Detail = fmt.Sprintf("%s; %s", d.Detail, err)
	}
	return err
}

// The kinds of discrepancy.
const (
	Orphaned = "orphaned" // it has the mount's marker and no record
	Gone     = "gone"     // it has a record and no token
	Changed  = "changed"  // it differs from its record
	Skipped  = "skipped"  // it would be one of those, but is inside the safety buffer
)

// Discrepancy is one token on which Keepit and the ledger disagree.
type Discrepancy struct {
	ID, Role, Username, Account string
	Finding, Detail             string
	Cleaned                     bool

	madeAt   time.Time
	unproven bool
}

// TidyReport is where Keepit and the ledger disagree.
type TidyReport struct {
	Coverage
	DryRun   bool
	findings []*Discrepancy
}

// Found returns the discrepancies of some kinds, by id.
func (t *TidyReport) Found(kinds ...string) []*Discrepancy {
	return slices.DeleteFunc(slices.Clone(t.findings), func(d *Discrepancy) bool { return !slices.Contains(kinds, d.Finding) })
}

// Cleaned counts the orphans that were deleted and the records that were dropped.
func (t *TidyReport) Cleaned() int {
	return len(slices.DeleteFunc(slices.Clone(t.findings), func(d *Discrepancy) bool { return !d.Cleaned }))
}

// Verdict is the report in one word.
func (t *TidyReport) Verdict() string {
	switch {
	case len(t.Found(Orphaned, Gone, Changed)) > t.Cleaned():
		return "attention"
	case len(t.Left)+len(t.Failed)+len(t.Found(Skipped)) > 0:
		return "incomplete"
	case t.Cleaned() > 0:
		return "cleaned"
	}
	return "clean"
}

// Summary is the report in one line.
func (t *TidyReport) Summary() string {
	return fmt.Sprintf("%s compared: %d orphaned, %d gone, %d changed, %d skipped; %d cleaned up", plain.Count(len(t.Accounts), "account"),
		len(t.Found(Orphaned)), len(t.Found(Gone)), len(t.Found(Changed)), len(t.Found(Skipped)), t.Cleaned())
}

// advise says what to do about the report.
func (t *TidyReport) advise(owed int, w *problem.Warnings) {
	if n := len(t.Found(Orphaned, Gone)); n > 0 && t.DryRun {
		w.Warnf("%s can be cleaned up: see them with vault list -detailed <mount>/tidy, then run tidy with dry_run=false", plain.Count(n, "token"))
	}
	if n := len(t.Found(Changed)); n > 0 {
		w.Warnf("Keepit shows other rights, another expiry or another name for %s: find out who changed that, and delete tokens/<id> to end one", plain.Count(n, "token"))
	}
	if n := len(t.Found(Skipped)); n > 0 {
		w.Warnf("safety_buffer skipped %s on which Keepit and the records disagree: run tidy again later, or with a shorter one", plain.Count(n, "token"))
	}
	if owed > 0 {
		w.Warnf("the sweep still has %s to find or delete, which tidy leaves to it: see status", plain.Count(owed, "token"))
	}
}
