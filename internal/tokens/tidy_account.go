package tokens

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
	"unique"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// tidyRun is what the accounts of one tidy share.
type tidyRun struct {
	*Tidier
	conn *connection.Conn
	// cutOff is the time after which a token is too new to be touched.
	cutOff time.Time
	dryRun bool
	// heldNames are gathered once, as that looks at every record.
	heldNames func() (map[string]bool, error)
}

// tidyAccount returns the report for one account.
func (t *tidyRun) tidyAccount(ctx context.Context, account string, records []ledger.Summary) (*TidyReport, error) {
	list, err := t.conn.FreshListing(ctx, account)
	if err != nil {
		return nil, err
	}
	report := &TidyReport{}
	t.compareRecords(ctx, report, list, records)
	if err := t.findOrphans(ctx, report, list, account); err != nil {
		return nil, err
	}
	if !t.dryRun {
		report.unfinished = t.cleanUp(ctx, report)
	}
	return report, nil
}

func aclsOf(records []ledger.Summary) (acls []string) {
	for _, r := range records {
		if !slices.Contains(acls, r.ACL()) {
			acls = append(acls, r.ACL())
		}
	}
	return acls
}

func (t *tidyRun) compareRecords(ctx context.Context, report *TidyReport, list *keepitapi.Listing, records []ledger.Summary) {
	rights := sync.OnceValue(func() connection.Rights { return t.conn.RightsIn(ctx, records[0].Account(), aclsOf(records)...) })
	// Thousands of tokens have the same acl and eacl.
	type kind struct {
		asked   string
		acl     unique.Handle[string]
		eacl    unique.Handle[string]
		primary bool
	}
	excess := map[kind]string{}
	for _, r := range records {
		into, detail := &report.Gone, "Keepit no longer has it"
		if token := list.Tokens[r.Username]; list.Shows(r.Username) {
			k := kind{r.ACL(), token.ACL, token.EACL, token.Primary}
			if _, known := excess[k]; !known {
				excess[k] = CompareRights(list, token, r.ACL(), rights()).Wider
			}
			into, detail = &report.Changed, cmp.Or(excess[k], compareExpiry(list, token, r).Change())
		}
		// A lease that was revoked meanwhile is no discrepancy.
		if detail == "" || !t.ledger.Knows(r.ID) {
			continue
		}
		d := &Discrepancy{ID: r.ID, Role: r.Role(), Username: r.Username, Account: r.Account(), Detail: detail, tooNew: time.Since(r.IssuedAt()) < settlingTime}
		if r.IssuedAt().After(t.cutOff) {
			into = &report.Skipped
		}
		*into = append(*into, d)
	}
}

// findOrphans asks the ledger after the listing was made. A record is written
// before its token exists, so an issue in flight is always known.
func (t *tidyRun) findOrphans(ctx context.Context, report *TidyReport, list *keepitapi.Listing, account string) error {
	issuerID, err := t.issuer.ID(ctx)
	if err != nil {
		return err
	}
	// The ledger may have been invalidated, and the root replaced, since tidy began.
	if err := t.ledger.ReadAll(ctx); err != nil {
		return err
	}
	conn, err := t.conns.Get(ctx)
	if err != nil {
		return err
	}
	var suspects []*keepitapi.ListedToken
	for _, token := range list.Tokens {
		if m := marker.In(token.DescrStart); m.Issuer == issuerID && !token.Primary && token.Name != conn.Username && !t.ledger.Knows(m.TokenID) && list.Shows(token.Name) {
			suspects = append(suspects, token)
		}
	}
	if len(suspects) == 0 {
		return nil
	}
	held, err := t.namesHeldIn(ctx, conn, account)
	if err != nil {
		return err
	}
	if conn, err = t.conns.Get(ctx); err != nil {
		return err
	}
	// A token that was revoked while the listing was on its way also has no record.
	if list, err = conn.FreshListing(ctx, account); err != nil {
		return err
	}
	for _, token := range suspects {
		if held[token.Name] || token.Name == conn.Username || !list.Shows(token.Name) {
			continue
		}
		into := &report.Orphans
		if list.Skew.Earliest(token.Created).After(t.cutOff) {
			into = &report.Skipped
		}
		*into = append(*into, &Discrepancy{ID: marker.In(token.DescrStart).TokenID, Username: token.Name, Account: account, Detail: "it has this mount's marker and no record"})
	}
	return nil
}

// namesHeldIn looks anew for the root's account. A former root is filed under a
// new id and not the one in its marker, and a rotation may have just made one.
func (t *tidyRun) namesHeldIn(ctx context.Context, conn *connection.Conn, account string) (map[string]bool, error) {
	if conn.IsOwn(account) {
		return t.holdings.names(ctx, conn)
	}
	return t.heldNames()
}

// cleanUp sends a delete even for a token that seems gone, so that a listing
// that leaves one out cannot make the ledger forget it.
func (t *tidyRun) cleanUp(ctx context.Context, report *TidyReport) error {
	err := inParallel(ctx, slices.Concat(report.Orphans, report.Gone), func(d *Discrepancy) (err error) {
		switch {
		case d.tooNew:
			d.Detail = "Keepit does not list it, but it is under a minute old and may yet appear"
			return nil
		case d.Role == "":
			err = t.revoker.deleteAtKeepit(ctx, &store.Record{ID: d.ID, Host: t.conn.Host, AccountID: d.Account, Username: d.Username})
		default:
			err = t.revoker.Revoke(ctx, &store.LeaseData{Role: d.Role, TokenID: d.ID})
		}
		if d.Cleaned = err == nil; err != nil {
			d.Detail = fmt.Sprintf("%s; %s", d.Detail, err)
		}
		return err
	})
	return cmp.Or(err, ctx.Err())
}
