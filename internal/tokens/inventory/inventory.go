// Package inventory knows which tokens at Keepit are the mount's: its leases,
// its static roles and its root. It is the one search for those that have the
// mount's marker and no live record.
package inventory

import (
	"context"
	"slices"
	"sync"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// Inventory knows which tokens at Keepit are the mount's.
type Inventory struct {
	conns       *connection.Source
	issuerID    *store.IssuerID
	ledger      *ledger.Ledger
	staticRoles *store.StaticRoles
	claims      pace.Locks
}

// New returns a mount's Holdings.
func New(conns *connection.Source, issuer *store.IssuerID, records *ledger.Ledger, statics *store.StaticRoles) *Inventory {
	return &Inventory{conns: conns, issuerID: issuer, ledger: records, staticRoles: statics}
}

// Count returns how many leased tokens may still work, and the static roles' names.
func (h *Inventory) Count(ctx context.Context) (leased int, statics []string, err error) {
	tally, err := h.ledger.Tally(ctx)
	if err == nil {
		statics, err = h.staticRoles.Names(ctx)
	}
	return tally.MayWork, statics, err
}

// Claim refuses a token that the mount has leased, or whose password a static
// role changes. Until release, no other request can make it the root or a static role's.
func (h *Inventory) Claim(ctx context.Context, host endpoint.URL, username string) (release func(), err error) {
	if release, err = h.claims.Acquire(ctx, username); err != nil {
		return nil, err
	}
	if err := h.checkUnmanaged(ctx, host, username); err != nil {
		release()
		return nil, err
	}
	return release, nil
}

func (h *Inventory) checkUnmanaged(ctx context.Context, host endpoint.URL, username string) error {
	records, err := h.ledger.Matching(ctx, func(s ledger.Summary) bool { return s.Username == username && s.Host() == host })
	if err != nil {
		return err
	}
	if len(records) > 0 {
		return problem.Invalidf("username: this mount has leased that token or is about to delete it (tokens/%s)", records[0].ID)
	}
	statics, err := h.staticRoles.All(ctx)
	if err != nil {
		return err
	}
	for _, r := range statics {
		if r.Host == host && r.Username == username {
			return problem.Invalidf("username: static role %q already holds that token", r.Name)
		}
	}
	return nil
}

// Relation is what a listed token is to the mount.
type Relation int

// The kinds.
const (
	Managed Relation = iota // it has a live record, is being issued or ended, or is the root or a static role's
	Unnamed                 // the reply that named it never came, and its record is owed
	Orphan                  // it has the mount's marker, and no record
	Foreign                 // it is someone else's, perhaps with a description that was copied
)

// Found is a listed token that the mount does not manage.
type Found struct {
	evidence.Marked
	Relation Relation
}

// Search holds listings against what the mount has. It may be used for many accounts at once.
type Search struct {
	*Inventory
	Conn     *connection.Conn
	IssuerID string
	statics  func() ([]*store.StaticRole, error)
}

// NewSearch fails unless storage is still the mount's own.
func (h *Inventory) NewSearch(ctx context.Context, conn *connection.Conn) (*Search, error) {
	id, err := h.issuerID.Get(ctx)
	return &Search{h, conn, id, sync.OnceValues(func() ([]*store.StaticRole, error) { return h.staticRoles.All(ctx) })}, err
}

// Strays returns the tokens that have the mount's marker with an id that starts
// with prefix, and that it does not manage.
func (s *Search) Strays(ctx context.Context, look *evidence.TimedListing, prefix string) ([]Found, error) {
	return s.among(ctx, look, look.Marked(s.IssuerID, prefix))
}

// Unmanaged returns every API token that the mount neither manages nor is about to delete.
func (s *Search) Unmanaged(ctx context.Context, look *evidence.TimedListing) ([]Found, error) {
	all := make([]evidence.Marked, 0, len(look.Tokens))
	for _, token := range look.Tokens {
		all = append(all, evidence.Marked{Marker: marker.In(token.DescrStart), ListedToken: token})
	}
	found, err := s.among(ctx, look, all)
	return slices.DeleteFunc(found, func(f Found) bool { return f.Primary || f.Relation == Unnamed }), err
}

// among asks the ledger after the listing was made, and the config after the
// ledger. A token is in the ledger before it exists, and a new root in the
// config before it leaves the ledger, so none slips between them.
func (s *Search) among(ctx context.Context, look *evidence.TimedListing, tokens []evidence.Marked) (found []Found, err error) {
	if err := s.ledger.ReadAll(ctx); err != nil {
		return nil, err
	}
	for _, t := range tokens {
		kind := s.byLedger(look, t)
		if kind == Orphan || kind == Foreign {
			if held, err := s.holdsPassword(ctx, t.ListedToken); err != nil {
				return nil, err
			} else if held {
				continue
			}
		}
		if kind != Managed {
			found = append(found, Found{t, kind})
		}
	}
	return found, nil
}

func (s *Search) byLedger(look *evidence.TimedListing, t evidence.Marked) Relation {
	// A token that was ended while the listing was on its way has no record either.
	if s.ledger.HasName(t.Name) || s.ledger.GoneSince(t.Name, look.AskedAt) || !look.Shows(t.Name) {
		return Managed
	}
	switch r, known := s.ledger.Find(t.TokenID); {
	case t.Issuer != s.IssuerID:
		return Foreign
	case !known && s.ledger.GoneSince(t.TokenID, look.AskedAt), known && r.Standing <= ledger.Unreadable:
		return Managed
	case !known:
		return Orphan
	case look.Find(s.IssuerID, r.Record()) != t.ListedToken:
		return Foreign
	case r.Username == "" && r.Standing != ledger.Held:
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
	return slices.ContainsFunc(statics, func(r *store.StaticRole) bool { return r.Username == t.Name && r.Host == s.Conn.Host }), err
}
