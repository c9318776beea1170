package reconcile

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// compare returns where one account and the ledger disagree. leased has the ids of the account's leased tokens.
func (r *Reconciler) compare(
	ctx context.Context, search *inventory.Search, account string, leased []string,
) ([]*Discrepancy, error) {
	listing, err := search.Conn.Listing(ctx, account, time.Now())
	if err != nil {
		return nil, err
	}
	if listing.LacksRoot {
		return nil, evidence.ErrNotWhole
	}
	var listed []*keepitapi.ListedToken
	for _, id := range leased {
		if s, known := r.ledger.Find(id); known {
			listed = append(listed, listing.Find(search.IssuerID, s))
		}
	}
	rights, err := search.Conn.RightsFor(ctx, account, listing.AskedAt, listed...)
	if err != nil {
		return nil, err
	}

	var found []*Discrepancy
	for _, id := range leased {
		s, _ := r.ledger.Find(id)
		if s.Standing != ledger.Leased {
			continue // A lease that was revoked meanwhile is no discrepancy.
		}
		record := s.Target()
		d, err := discrepancyOf(record, evidence.Prove(listing, search.IssuerID, record, rights), rights)
		if err != nil {
			return nil, err
		}
		if d != nil {
			found = append(found, d)
		}
	}
	strays, err := search.Strays(ctx, listing, "")
	if err != nil {
		return nil, err
	}
	for _, t := range strays {
		if t.Relation == inventory.Orphan && !t.Primary {
			found = append(found, &Discrepancy{
				ID:       t.TokenID,
				Username: t.Name,
				Account:  account,
				Finding:  Orphaned,
				Detail:   "it has this mount's marker, but the mount has no record of it",
				madeAt:   listing.Skew.Earliest(t.Created),
			})
		}
	}
	return found, nil
}

// discrepancyOf returns nil for a token that is as its record says. It fails if the
// token could not be compared, as that is not the same as finding nothing.
func discrepancyOf(r store.Target, f evidence.Finding, rights *evidence.Rights) (*Discrepancy, error) {
	d := &Discrepancy{ID: r.ID, Role: r.Role, Username: r.Username, Account: r.AccountID, madeAt: r.IssuedAt}
	switch {
	case f.Verdict == evidence.Changed:
		d.Finding = Changed
		d.Detail = f.Change()
	case f.Verdict == evidence.Gone:
		d.Finding = Gone
		d.Detail = "Keepit no longer has it"
	case errors.Is(f.Why, evidence.ErrTooNew):
		d.Finding = Gone
		d.Detail = f.Why.Error()
		d.unproven = true
	case errors.Is(f.Why, evidence.ErrNotWhole) && r.Listed:
		// The account listed this token once, and is most likely empty now. Only
		// Keepit's answer to a delete could prove that, and tidy deletes no leased token.
		d.Finding = Skipped
		d.Detail = "Keepit lists no API token in its account, which does not prove that it is gone"
		d.inEmptyListing = true
	case f.Verdict == evidence.AsAsked && f.Unknown != "":
		return nil, rights.Failure
	default:
		return nil, f.Why
	}
	return d, nil
}
