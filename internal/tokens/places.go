package tokens

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/store"
)

// placeWait is how long after it was asked for a token that no listing has
// stops counting against max_tokens. It allows for Keepit's lag.
const placeWait = 10 * time.Second

// hold claims a place for a record. At max_tokens, it first frees what it can
// of the places that an outage has left uncertain.
func (n *Minter) hold(ctx context.Context, conn *connection.Conn, r *store.Record, limit int) error {
	claim := func() error { return n.conns.Steady(ctx, conn, func() error { return n.ledger.Hold(ctx, r, limit) }) }
	err := claim()
	if full, ok := errors.AsType[*ledger.FullError](err); ok && len(full.Uncertain) > 0 {
		n.revoker.freePlaces(ctx, full.Uncertain)
		return claim()
	}
	return err
}

// freePlaces does for some records what the next sweep would. Callers who come
// at once share the work, and a failure leaves the places as they are.
func (v *Revoker) freePlaces(ctx context.Context, uncertain []ledger.Summary) {
	_, _ = connection.Shared(ctx, &v.freeing, uncertain[0].Role(), func() (struct{}, error) {
		ctx, cancel := v.conns.Detach(connection.SideQuestion)
		defer cancel()
		search := newLostTokenSearch()
		return struct{}{}, inParallel(ctx, uncertain, func(s ledger.Summary) error {
			if s.State() == store.Pending && time.Since(s.IssuedAt()) <= placeWait {
				return nil
			}
			_, err := v.settle(ctx, s.Role(), s.ID, search)
			return err
		})
	})

}

// settle ends the token of a record that is owed. It returns the record if that
// is pending and its token was not found, with the reason if no listing could show it.
func (v *Revoker) settle(ctx context.Context, role, id string, search *lostTokenSearch) (unfound *store.Record, err error) {
	r, err := v.ledger.Get(ctx, role, id)
	if err != nil {
		return nil, err
	}
	if r == nil {
		v.ledger.Forget(role, id)
		return nil, nil
	}
	if r.State == store.Pending {
		if found, err := v.findLost(ctx, r, search); !found {
			if err == nil && search.began.Sub(r.IssuedAt) >= placeWait {
				v.ledger.Vacate(id)
			}
			return r, err
		}
	}
	if err := v.endToken(ctx, r); err != nil {
		if errors.Is(err, errTooNew) && time.Since(r.IssuedAt) >= placeWait {
			v.ledger.Vacate(id)
		}
		return nil, unlessTooNew(err)
	}
	v.events.AnnounceEnd(ctx, r)
	return nil, nil
}
