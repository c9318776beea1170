package tokens

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// Tidier compares Keepit with the ledger.
type Tidier struct {
	conns       *connection.Source
	ledger      *ledger.Ledger
	issuer      *store.Issuer
	roles       *store.Roles
	staticRoles store.StaticRoles
	revoker     *Revoker
}

// NewTidier returns a mount's Tidier.
func NewTidier(conns *connection.Source, records *ledger.Ledger, issuer *store.Issuer, roles *store.Roles, statics store.StaticRoles, revoker *Revoker) *Tidier {
	return &Tidier{conns, records, issuer, roles, statics, revoker}
}

// TidyReport is where Keepit and the ledger disagree.
type TidyReport struct {
	DryRun   bool
	Accounts []string
	// Orphans have the mount's marker and no record, gone have a record and no
	// token, and changed differ from their record.
	Orphans, Gone, Changed []*Discrepancy
}

type Discrepancy struct {
	ID, Role, Username, Account string
	Detail                      string
	Cleaned                     bool
}

func (t *TidyReport) Cleaned() (n int) {
	for _, d := range slices.Concat(t.Orphans, t.Gone) {
		if d.Cleaned {
			n++
		}
	}
	return n
}

// Tidy compares each account that the mount uses with the ledger. It leaves
// alone whatever is newer than buffer.
func (t *Tidier) Tidy(ctx context.Context, dryRun bool, buffer time.Duration, w *problem.Warnings) (*TidyReport, error) {
	conn, err := t.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	// Taken before any listing, so that a token issued meanwhile cannot seem gone.
	accounts, err := t.settledByAccount(ctx, conn)
	if err != nil {
		return nil, err
	}
	cutOff := time.Now().Add(-buffer)

	report := &TidyReport{DryRun: dryRun}
	for _, account := range slices.Sorted(maps.Keys(accounts)) {
		list, err := conn.FreshListing(ctx, account)
		if err != nil && account != conn.AccountID && isFinal(err) {
			w.Warnf("account %s is left out: %s", account, err)
			continue
		}
		if err != nil {
			return nil, err
		}
		report.Accounts = append(report.Accounts, account)
		report.compareRecords(list, accounts[account], cutOff, t.ledger.Knows)
		if err := t.findOrphans(ctx, report, list, account, cutOff); err != nil {
			return nil, err
		}
	}
	for _, found := range [][]*Discrepancy{report.Orphans, report.Gone, report.Changed} {
		slices.SortFunc(found, func(a, b *Discrepancy) int { return cmp.Compare(a.ID, b.ID) })
	}
	if !dryRun {
		if err := t.cleanUpReport(ctx, conn, report); err != nil {
			w.Warnf("not everything was cleaned up, so run tidy again: %s", err)
		}
	}
	return report, nil
}

// settledByAccount returns the live records, under every account that the
// config, a role or a record names.
func (t *Tidier) settledByAccount(ctx context.Context, conn *connection.Conn) (map[string][]ledger.Summary, error) {
	accounts := map[string][]ledger.Summary{conn.AccountID: nil, cmp.Or(conn.Root.AccountID, conn.AccountID): nil}
	names, err := t.roles.Names(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		r, err := t.roles.Find(ctx, name)
		if err != nil {
			return nil, err
		}
		if r != nil && r.AccountID != "" {
			accounts[r.AccountID] = nil
		}
	}
	records, err := t.ledger.Matching(ctx, func(e ledger.Summary, held bool) bool {
		return !held && e.State() == store.Live && e.Host() == conn.Host
	})
	for _, r := range records {
		accounts[r.Account()] = append(accounts[r.Account()], r)
	}
	return accounts, err
}

func (t *TidyReport) compareRecords(list *keepitapi.Listing, records []ledger.Summary, cutOff time.Time, stillKnown func(id string) bool) {
	for _, r := range records {
		if r.IssuedAt().After(cutOff) {
			continue
		}
		note := func(to *[]*Discrepancy, detail string) {
			// A lease that was revoked meanwhile is no discrepancy.
			if stillKnown(r.ID) {
				*to = append(*to, &Discrepancy{ID: r.ID, Role: r.Role(), Username: r.Username, Account: r.Account(), Detail: detail})
			}
		}
		if !list.Shows(r.Username) {
			note(&t.Gone, "Keepit no longer has it")
		} else if found := Compare(list, list.Tokens[r.Username], r, connection.Rights{}); found.Change() != "" {
			note(&t.Changed, found.Change())
		}
	}
}

// findOrphans asks the ledger after the listing was made. A record is written
// before its token exists, so an issue in flight is always known.
func (t *Tidier) findOrphans(ctx context.Context, report *TidyReport, list *keepitapi.Listing, account string, cutOff time.Time) error {
	issuerID, err := t.issuer.ID(ctx)
	if err != nil {
		return err
	}
	// The ledger may have been invalidated, and the root replaced, since tidy began.
	if err := t.ledger.ReadAll(ctx); err != nil {
		return err
	}
	statics, err := t.staticRoles.All(ctx)
	if err != nil {
		return err
	}
	var orphans []*Discrepancy
	for _, token := range list.Tokens {
		m := marker.In(token.DescrStart)
		if m.Issuer != issuerID || token.Primary || token.Created.After(cutOff) || !list.Shows(token.Name) || t.ledger.Knows(m.TokenID) ||
			slices.ContainsFunc(statics, func(r *store.StaticRole) bool { return r.Username == token.Name }) {
			continue
		}
		orphans = append(orphans, &Discrepancy{ID: m.TokenID, Username: token.Name, Account: account, Detail: "it has this mount's marker and no record"})
	}
	conn, err := t.conns.Get(ctx)
	if err != nil {
		return err
	}
	// A former root is filed under a new id, and not the one in its marker.
	own, err := t.ledger.Matching(ctx, func(e ledger.Summary, _ bool) bool { return e.Role() == ledger.EngineRole })
	if err != nil {
		return err
	}
	orphans = slices.DeleteFunc(orphans, func(d *Discrepancy) bool {
		return d.Username == conn.Username || slices.ContainsFunc(own, func(r ledger.Summary) bool { return r.Username == d.Username })
	})
	if len(orphans) > 0 {
		// A token that was revoked while the listing was on its way also has no record.
		if list, err = conn.FreshListing(ctx, account); err != nil {
			return err
		}
		report.Orphans = append(report.Orphans, slices.DeleteFunc(orphans, func(d *Discrepancy) bool { return !list.Shows(d.Username) })...)
	}
	return nil
}

// cleanUpReport sends a delete even for a token that seems gone, so that a
// listing that leaves one out cannot make the ledger forget it.
func (t *Tidier) cleanUpReport(ctx context.Context, conn *connection.Conn, report *TidyReport) error {
	err := inParallel(ctx, slices.Concat(report.Orphans, report.Gone), func(d *Discrepancy) (err error) {
		if d.Role == "" {
			err = t.revoker.deleteAtKeepit(ctx, &store.Record{ID: d.ID, Host: conn.Host, AccountID: d.Account, Username: d.Username})
		} else {
			err = t.revoker.Revoke(ctx, &store.LeaseData{Role: d.Role, TokenID: d.ID})
		}
		if d.Cleaned = err == nil; err != nil {
			d.Detail = fmt.Sprintf("%s; %s", d.Detail, err)
		}
		return err
	})
	return cmp.Or(err, ctx.Err())
}
