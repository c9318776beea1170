package keepit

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

// tidyReport is where Keepit and the ledger disagree.
type tidyReport struct {
	dryRun   bool
	accounts []string
	// orphans have the mount's marker and no record, gone have a record and no
	// token, and changed differ from their record.
	orphans, gone, changed []*discrepancy
}

type discrepancy struct {
	id, role, username, account string
	detail                      string
	cleaned                     bool
}

func (t *tidyReport) cleaned() (n int) {
	for _, d := range slices.Concat(t.orphans, t.gone) {
		if d.cleaned {
			n++
		}
	}
	return n
}

// tidy compares each account that the mount uses with the ledger. It leaves
// alone whatever is newer than buffer.
func (b *backend) tidy(ctx context.Context, dryRun bool, buffer time.Duration, w *problem.Warnings) (*tidyReport, error) {
	conn, err := b.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	// Taken before any listing, so that a token issued meanwhile cannot seem gone.
	accounts, err := b.settledByAccount(ctx, conn)
	if err != nil {
		return nil, err
	}
	cutOff := time.Now().Add(-buffer)

	report := &tidyReport{dryRun: dryRun}
	for _, account := range slices.Sorted(maps.Keys(accounts)) {
		list, err := conn.FreshListing(ctx, account)
		if err != nil && account != conn.AccountID && isFinal(err) {
			w.Warnf("account %s is left out: %s", account, err)
			continue
		}
		if err != nil {
			return nil, err
		}
		report.accounts = append(report.accounts, account)
		report.compareRecords(list, accounts[account], cutOff, b.ledger.Knows)
		if err := b.findOrphans(ctx, report, list, account, cutOff); err != nil {
			return nil, err
		}
	}
	for _, found := range [][]*discrepancy{report.orphans, report.gone, report.changed} {
		slices.SortFunc(found, func(a, b *discrepancy) int { return cmp.Compare(a.id, b.id) })
	}
	if !dryRun {
		if err := b.cleanUpReport(ctx, conn, report); err != nil {
			w.Warnf("not everything was cleaned up, so run tidy again: %s", err)
		}
	}
	return report, nil
}

// settledByAccount returns the live records, under every account that the
// config, a role or a record names.
func (b *backend) settledByAccount(ctx context.Context, conn *connection.Conn) (map[string][]ledger.Summary, error) {
	accounts := map[string][]ledger.Summary{conn.AccountID: nil, cmp.Or(conn.Root.AccountID, conn.AccountID): nil}
	names, err := b.roles.Names(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		r, err := b.roles.Find(ctx, name)
		if err != nil {
			return nil, err
		}
		if r != nil && r.AccountID != "" {
			accounts[r.AccountID] = nil
		}
	}
	records, err := b.ledger.Matching(ctx, func(e ledger.Summary, held bool) bool {
		return !held && e.State() == store.Live && e.Host() == conn.Host
	})
	for _, r := range records {
		accounts[r.Account()] = append(accounts[r.Account()], r)
	}
	return accounts, err
}

func (t *tidyReport) compareRecords(list *keepitapi.Listing, records []ledger.Summary, cutOff time.Time, stillKnown func(id string) bool) {
	for _, r := range records {
		if r.IssuedAt().After(cutOff) {
			continue
		}
		note := func(to *[]*discrepancy, detail string) {
			// A lease that was revoked meanwhile is no discrepancy.
			if stillKnown(r.ID) {
				*to = append(*to, &discrepancy{id: r.ID, role: r.Role(), username: r.Username, account: r.Account(), detail: detail})
			}
		}
		if !list.Shows(r.Username) {
			note(&t.gone, "Keepit no longer has it")
		} else if found := compareListed(list, list.Tokens[r.Username], r); found.verdict > cannotTell {
			note(&t.changed, found.detail)
		}
	}
}

// findOrphans asks the ledger after the listing was made. A record is written
// before its token exists, so an issue in flight is always known.
func (b *backend) findOrphans(ctx context.Context, report *tidyReport, list *keepitapi.Listing, account string, cutOff time.Time) error {
	issuerID, err := b.issuer.ID(ctx)
	if err != nil {
		return err
	}
	// The ledger may have been invalidated, and the root replaced, since tidy began.
	if err := b.ledger.ReadAll(ctx); err != nil {
		return err
	}
	statics, err := b.staticRoles.All(ctx)
	if err != nil {
		return err
	}
	var orphans []*discrepancy
	for _, token := range list.Tokens {
		m := marker.In(token.DescrStart)
		if m.Issuer != issuerID || token.Primary || token.Created.After(cutOff) || !list.Shows(token.Name) || b.ledger.Knows(m.TokenID) ||
			slices.ContainsFunc(statics, func(r *store.StaticRole) bool { return r.Username == token.Name }) {
			continue
		}
		orphans = append(orphans, &discrepancy{id: m.TokenID, username: token.Name, account: account, detail: "it has this mount's marker and no record"})
	}
	conn, err := b.conns.Get(ctx)
	if err != nil {
		return err
	}
	// A former root is filed under a new id, and not the one in its marker.
	own, err := b.ledger.Matching(ctx, func(e ledger.Summary, _ bool) bool { return e.Role() == ledger.EngineRole })
	if err != nil {
		return err
	}
	orphans = slices.DeleteFunc(orphans, func(d *discrepancy) bool {
		return d.username == conn.Username || slices.ContainsFunc(own, func(r ledger.Summary) bool { return r.Username == d.username })
	})
	if len(orphans) > 0 {
		// A token that was revoked while the listing was on its way also has no record.
		if list, err = conn.FreshListing(ctx, account); err != nil {
			return err
		}
		report.orphans = append(report.orphans, slices.DeleteFunc(orphans, func(d *discrepancy) bool { return !list.Shows(d.username) })...)
	}
	return nil
}

// cleanUpReport sends a delete even for a token that seems gone, so that a
// listing that leaves one out cannot make the ledger forget it.
func (b *backend) cleanUpReport(ctx context.Context, conn *connection.Conn, report *tidyReport) error {
	err := inParallel(ctx, slices.Concat(report.orphans, report.gone), func(d *discrepancy) (err error) {
		if d.role == "" {
			err = b.deleteAtKeepit(ctx, &store.Record{ID: d.id, Host: conn.Host, AccountID: d.account, Username: d.username})
		} else {
			err = b.revoke(ctx, d.role, d.id)
		}
		if d.cleaned = err == nil; err != nil {
			d.detail = fmt.Sprintf("%s; %s", d.detail, err)
		}
		return err
	})
	return cmp.Or(err, ctx.Err())
}
