package inventory

import (
	"context"
	"slices"
	"sync"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

// Relation is what a listed token is to the mount.
type Relation int

// The relations.
const (
	Managed Relation = iota // it has a live record, is being issued or deleted, or is the root or a static role's
	Unnamed                 // the reply that named it never came, and its record is owed
	Orphan                  // it has the mount's marker, and no record
	Foreign                 // it is someone else's, perhaps with a description that was copied
)

// Found is a listed token that the mount does not manage.
type Found struct {
	evidence.Marked
	Relation Relation
}

// Search compares listings with what the mount has. It may be used for many accounts at once.
type Search struct {
	*Inventory
	Conn     *connection.Conn
	IssuerID string
	statics  func() ([]*store.StaticRole, error)
}

// NewSearch fails unless storage is still the mount's own.
func (i *Inventory) NewSearch(ctx context.Context, conn *connection.Conn) (*Search, error) {
	id, err := i.issuerID.Get(ctx)
	return &Search{
		Inventory: i,
		Conn:      conn,
		IssuerID:  id,
		statics:   sync.OnceValues(func() ([]*store.StaticRole, error) { return i.staticRoles.All(ctx) }),
	}, err
}

// Strays returns the tokens that have the mount's marker with an id that starts
// with prefix, and that the mount does not manage.
func (s *Search) Strays(ctx context.Context, listing *evidence.TimedListing, prefix string) ([]Found, error) {
	return s.notManaged(ctx, listing, listing.Marked(s.IssuerID, prefix))
}

// Unmanaged returns every API token that the mount neither manages nor is about to delete.
func (s *Search) Unmanaged(ctx context.Context, listing *evidence.TimedListing) ([]Found, error) {
	all := make([]evidence.Marked, 0, len(listing.Tokens))
	for _, token := range listing.Tokens {
		all = append(all, evidence.Marked{Marker: marker.In(token.DescrStart), ListedToken: token})
	}
	found, err := s.notManaged(ctx, listing, all)
	return slices.DeleteFunc(found, func(f Found) bool { return f.Primary || f.Relation == Unnamed }), err
}

// notManaged asks the ledger after the listing was made, and the config after the
// ledger. A token is in the ledger before it exists, and a new root is in the
// config before it leaves the ledger, so no token slips between them.
func (s *Search) notManaged(
	ctx context.Context, listing *evidence.TimedListing, tokens []evidence.Marked,
) (found []Found, err error) {
	if err := s.ledger.ReadAll(ctx); err != nil {
		return nil, err
	}
	for _, t := range tokens {
		relation := s.byLedger(listing, t)
		if relation == Orphan || relation == Foreign {
			held, err := s.holdsPassword(ctx, t.ListedToken)
			if err != nil {
				return nil, err
			}
			if held {
				relation = Managed
			}
		}
		if relation != Managed {
			found = append(found, Found{Marked: t, Relation: relation})
		}
	}
	return found, nil
}

// byLedger says what a listed token is, as far as the ledger knows.
func (s *Search) byLedger(listing *evidence.TimedListing, t evidence.Marked) Relation {
	if s.hadName(listing, t.Name) || !listing.Shows(t.Name) {
		return Managed
	}
	record, known := s.ledger.Find(t.TokenID)
	switch {
	case t.Issuer != s.IssuerID:
		return Foreign
	case !known && s.ledger.GoneSince(t.TokenID, listing.AskedAt):
		return Managed
	case !known:
		return Orphan
	case !record.Standing.IsReadable():
		return Managed
	case listing.Find(s.IssuerID, record) != t.ListedToken:
		return Foreign
	case !record.Target().IsNamed() && record.Standing.IsIdle():
		return Unnamed
	}
	return Managed
}

// holdsPassword reports whether a token is the root or a static role's.
func (s *Search) holdsPassword(ctx context.Context, t *keepitapi.ListedToken) (bool, error) {
	latest, err := s.conns.Get(ctx)
	if err != nil || t.Name == latest.Username || t.Name == s.Conn.Username {
		return true, err
	}
	statics, err := s.statics()
	holds := func(r *store.StaticRole) bool { return r.Username == t.Name && r.Host == s.Conn.Host }
	return slices.ContainsFunc(statics, holds), err
}

// Prove says what a listing proves of a token that is to be deleted. Another token
// of the mount's is never taken for it, whatever description that has been given.
func (s *Search) Prove(
	ctx context.Context, listing *evidence.TimedListing, token store.Target,
) (evidence.Finding, error) {
	var others []string
	if token.ID != "" && listing.Tokens[token.Username] == nil {
		for _, marked := range listing.Marked(s.IssuerID, token.ID) {
			isOther, err := s.knowsByName(ctx, listing, marked.ListedToken)
			if err != nil {
				return evidence.Finding{}, err
			}
			if isOther {
				others = append(others, marked.Name)
			}
		}
	}
	return evidence.ProveAmong(listing, s.IssuerID, token, others), nil
}

// knowsByName reports whether a token's name is that of a record, of the root or of a static role's token.
func (s *Search) knowsByName(
	ctx context.Context, listing *evidence.TimedListing, t *keepitapi.ListedToken,
) (bool, error) {
	if err := s.ledger.ReadAll(ctx); err != nil {
		return false, err
	}
	if s.hadName(listing, t.Name) {
		return true, nil
	}
	return s.holdsPassword(ctx, t)
}

// hadName reports whether a record had this name when the listing was asked for. A token
// that was deleted while the listing was on its way is in the listing, and has no record.
func (s *Search) hadName(listing *evidence.TimedListing, name string) bool {
	return s.ledger.HasName(name) || s.ledger.GoneSince(name, listing.AskedAt)
}
