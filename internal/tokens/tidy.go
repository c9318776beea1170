package tokens

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// tidyBudget ends a tidy before the CLI's own time-out of a minute.
const tidyBudget = 50 * time.Second

// Tidier compares Keepit with the ledger.
type Tidier struct {
	conns    *connection.Source
	ledger   *ledger.Ledger
	issuer   *store.Issuer
	roles    *store.Roles
	holdings *Holdings
	revoker  *Revoker

	last atomic.Pointer[TidyReport]
}

// NewTidier returns a mount's Tidier.
func NewTidier(conns *connection.Source, records *ledger.Ledger, issuer *store.Issuer, roles *store.Roles, holdings *Holdings, revoker *Revoker) *Tidier {
	return &Tidier{conns: conns, ledger: records, issuer: issuer, roles: roles, holdings: holdings, revoker: revoker}
}

// TidyRequest says what to tidy.
type TidyRequest struct {
	DryRun bool
	// Buffer is the age under which a token is left alone.
	Buffer period.Period
	// Account is the only one to look in. Without it, After passes over the ids up to that one.
	Account, After string
}

// LastFindings returns those of the last tidy since the plugin started.
func (t *Tidier) LastFindings(context.Context) ([]*Discrepancy, error) {
	report := t.last.Load()
	if report == nil {
		return nil, problem.Invalidf("no tidy has run since the plugin started; write to tidy first")
	}
	return slices.Concat(report.Orphans, report.Gone, report.Changed, report.Skipped), nil
}

// Tidy compares accounts with the ledger, side by side and in the order of
// their ids. Those that it has no time for are in the report.
func (t *Tidier) Tidy(ctx context.Context, asked TidyRequest, w *problem.Warnings) (*TidyReport, error) {
	ctx, cancel := context.WithTimeout(ctx, tidyBudget)
	defer cancel()
	conn, err := t.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	accounts := []string{asked.Account}
	if asked.Account == "" {
		if accounts, err = t.accountsInUse(ctx, conn, w); err != nil {
			return nil, err
		}
		accounts = slices.DeleteFunc(accounts, func(id string) bool { return id <= asked.After })
	}
	// Taken before any listing, so that a token issued meanwhile cannot seem gone.
	settled, err := t.settledByAccount(ctx, conn)
	if err != nil {
		return nil, err
	}
	run := &tidyRun{
		Tidier: t, conn: conn, cutOff: time.Now().Add(-asked.Buffer.From(time.Now())), dryRun: asked.DryRun,
		heldNames: sync.OnceValues(func() (map[string]bool, error) { return t.holdings.names(ctx, conn) }),
	}

	parts, failures := make([]*TidyReport, len(accounts)), make([]error, len(accounts))
	group, stopped := errgroup.WithContext(ctx)
	group.SetLimit(connection.ParallelListings)
	for i, account := range accounts {
		group.Go(func() error {
			if stopped.Err() != nil {
				return nil
			}
			parts[i], failures[i] = run.tidyAccount(ctx, account, settled[account])
			if account != conn.AccountID && account != asked.Account && isFinal(failures[i]) {
				return nil
			}
			return failures[i]
		})
	}
	stop := group.Wait()

	report := &TidyReport{DryRun: asked.DryRun, owed: len(t.ledger.OwedNow())}
	report.gather(accounts, parts, failures, w)
	if stop != nil && (len(report.Accounts) == 0 || !keepitapi.IsOutage(stop) && ctx.Err() == nil) {
		return nil, stop
	}
	if len(report.Left) > 0 {
		report.ResumeAfter = cmp.Or(report.ResumeAfter, asked.After)
		w.Warnf("%d accounts are left (%s); to go on, run tidy with after=%s", len(report.Left), cmp.Or(stop, errors.New("time ran out")), report.ResumeAfter)
	}
	t.last.Store(report)
	return report, nil
}

// accountsInUse returns, sorted, every account that the config, a role or a
// record names, and every subaccount: a restored snapshot may know nothing of
// the only token in one.
func (t *Tidier) accountsInUse(ctx context.Context, conn *connection.Conn, w *problem.Warnings) ([]string, error) {
	accounts := map[string]bool{conn.AccountID: true, conn.Root.AccountID: true}
	roles, err := t.roles.All(ctx)
	if err != nil {
		return nil, err
	}
	for _, r := range roles {
		for _, id := range append([]string{r.AccountID}, r.AllowedAccounts...) {
			accounts[id] = true
		}
	}
	if _, err := t.ledger.Matching(ctx, func(s ledger.Summary, _ bool) bool {
		if s.Host() == conn.Host {
			accounts[s.Account()] = true
		}
		return false
	}); err != nil {
		return nil, err
	}

	ctx, cancel := context.WithTimeout(ctx, tidyBudget/2)
	defer cancel()
	below, err := conn.Descendants(ctx)
	// An ordinary account may have no list of subaccounts.
	if err != nil && (!keepitapi.IsRefusal(err) || accounts[grant.AnySubaccount]) {
		w.Warnf("subaccounts that no role or record names may be left out: %s", err)
	}
	for _, id := range below {
		accounts[id] = true
	}
	delete(accounts, "")
	delete(accounts, grant.AnySubaccount)
	return slices.Sorted(maps.Keys(accounts)), nil
}

func (t *Tidier) settledByAccount(ctx context.Context, conn *connection.Conn) (map[string][]ledger.Summary, error) {
	records, err := t.ledger.Matching(ctx, func(e ledger.Summary, held bool) bool {
		return !held && e.State() == store.Live && e.Host() == conn.Host
	})
	// Each account gets its part of the one slice, which may be megabytes long.
	slices.SortFunc(records, func(a, b ledger.Summary) int { return cmp.Compare(a.Account(), b.Account()) })
	accounts := map[string][]ledger.Summary{}
	for i, r := range records {
		accounts[r.Account()] = records[i-len(accounts[r.Account()]) : i+1]
	}
	return accounts, err
}
