package tokens

import (
	"cmp"
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/instant"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// Stranger is an API token at Keepit that the mount does not manage.
type Stranger struct {
	Name, Descr, ACL, Owner string
	Created, LastUse        time.Time
	// Ends is zero if the listing shows no end, or one that could not be read.
	Ends       time.Time
	EndUnknown bool
	// Marked is set if it has the marker of any mount, and Orphan if that is this one.
	Marked, Orphan bool
}

// Expiry is a time, never or unknown.
func (s *Stranger) Expiry() string {
	if s.EndUnknown {
		return "unknown"
	}
	return cmp.Or(instant.Format(s.Ends), "never")
}

// Unmanaged returns an account's API tokens that are not the mount's leases,
// static roles or root. It changes nothing.
func (t *Tidier) Unmanaged(ctx context.Context, account string) ([]*Stranger, error) {
	conn, err := t.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	issuerID, err := t.issuer.ID(ctx)
	if err != nil {
		return nil, err
	}
	list, err := conn.FullListing(ctx, cmp.Or(account, conn.AccountID))
	if account != "" && keepitapi.IsRefusal(err) {
		return nil, problem.Invalidf("account_id: %w", err)
	} else if err != nil {
		return nil, err
	}
	held, err := t.holdings.names(ctx, conn)
	if err != nil {
		return nil, err
	}
	var strangers []*Stranger
	for _, token := range list.Tokens {
		m := marker.In(token.DescrStart)
		ours := m.Issuer == issuerID
		if token.Primary || held[token.Name] || !list.Shows(token.Name) || (ours && (t.ledger.Knows(m.TokenID) || t.ledger.JustDropped(m.TokenID))) {
			continue
		}
		_, whole := token.Ends()
		strangers = append(strangers, &Stranger{
			Name: token.Name, Descr: token.About.Descr, ACL: token.ACL.Value(), Owner: token.About.Owner, Created: token.Created, LastUse: token.LastUse,
			Ends: list.FirstEnd(token), EndUnknown: !whole, Marked: m != marker.Marker{}, Orphan: ours,
		})
	}
	return strangers, nil
}
