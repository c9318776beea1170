package tokens

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/singleflight"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// settlingTime is the age from which "not found" is believed of a token. Before
// that, Keepit may just not know it yet.
const settlingTime = time.Minute

// longestExpiry is how long the revocation of a lease that has run out keeps the server waiting.
const longestExpiry = 3 * time.Second

var (
	errElsewhere = errors.New("write that host and working credentials to config, or wait until the token expires")
	errTooNew    = problem.Limitedf("Keepit does not know the token, which is under a minute old and may yet appear")
)

// unlessTooNew takes a token that is too new to be found as revoked. Its record stays with the sweep.
func unlessTooNew(err error) error {
	if errors.Is(err, errTooNew) {
		return nil
	}
	return err
}

// Revoker ends tokens. It drops a record only when its token is known to be gone.
type Revoker struct {
	conns   *connection.Source
	ledger  *ledger.Ledger
	issuer  *store.Issuer
	events  *server.Events
	freeing singleflight.Group
}

// NewRevoker returns a mount's Revoker.
func NewRevoker(conns *connection.Source, records *ledger.Ledger, issuer *store.Issuer, events *server.Events) *Revoker {
	return &Revoker{conns: conns, ledger: records, issuer: issuer, events: events}
}

// endToken deletes a token at Keepit and drops its record. If it fails, the
// record is the sweep's.
func (v *Revoker) endToken(ctx context.Context, r *store.Record) error {
	err := v.deleteAtKeepit(ctx, r)
	// What Keepit says of an expired token is unknown, but it gets its chance to
	// delete one: the expiry could have been removed there.
	if err != nil && instant.HasPassed(r.EndedBy) && isFinal(err) {
		err = nil
	}
	if err == nil {
		if err = v.ledger.Drop(ctx, r.Role, r.ID); err == nil {
			return nil
		}
	}
	if r.State != store.Revoking {
		r.State = store.Revoking
		if unsaved := v.ledger.Save(ctx, r); unsaved != nil {
			// If the process ended now, the record would still be that of a live lease.
			err = errors.Join(unlessTooNew(err), unsaved)
		}
	}
	v.ledger.Owe(r.Role, r.ID)
	return err
}

// isFinal reports whether a failure is all the answer that is to be had: it is
// neither an outage of Keepit nor a fault of storage.
func isFinal(err error) bool {
	return problem.StatusOf(err) == http.StatusBadGateway && !keepitapi.IsOutage(err)
}

// connectionFor returns the connection to the host that has a record's token.
// Credentials are never sent to any other host than the one they were given for.
func (v *Revoker) connectionFor(ctx context.Context, r *store.Record) (*connection.Conn, error) {
	conn, err := v.conns.Find(ctx)
	if err == nil && (conn == nil || conn.Host != r.Host) {
		return nil, problem.Upstreamf("token %s is at %s, for which the mount is no longer configured; %w", r.ID, r.Host, errElsewhere)
	}
	return conn, err
}

func (v *Revoker) deleteAtKeepit(ctx context.Context, r *store.Record) error {
	conn, err := v.connectionFor(ctx, r)
	if err != nil {
		return err
	}
	// A replacement leaves records of both roots. The one in use stays.
	if r.Username == conn.Username {
		return nil
	}
	if err := keepitapi.CheckTokenName(r.Username); err != nil {
		return problem.Upstreamf("token %s has to be deleted at Keepit by hand: %w", r.ID, err)
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()

	err = conn.Client.DeleteToken(ctx, r.AccountID, r.Username)
	if err == nil || !isFinal(err) || instant.HasPassed(r.EndedBy) {
		return err
	}
	return confirmGone(ctx, conn, r, err)
}

// confirmGone lets a listing decide what a refused delete means. The token may
// have ended already, or Keepit may be unable to delete it.
func confirmGone(ctx context.Context, c *connection.Conn, r *store.Record, refusal error) (err error) {
	since, ifMissing := r.IssuedAt.Add(settlingTime), error(nil)
	if !instant.HasPassed(since) {
		since, ifMissing = r.IssuedAt.Add(time.Second), errTooNew
	}
	list := c.RecentListing(ctx, r.AccountID, since)
	if list == nil || list.Shows(r.Username) {
		if list, err = c.FreshListing(ctx, r.AccountID); err != nil {
			return fmt.Errorf("%s, and no listing confirms that it is gone: %w", refusal.Error(), err)
		}
	}
	switch {
	case list.Shows(r.Username):
		return fmt.Errorf("%w, and Keepit still lists token %s; if that lasts, delete it there by hand", refusal, r.ID)
	case list.Tokens[r.Username] != nil:
		return nil // Keepit knows it, and it has ended.
	}
	return ifMissing
}

// Revoke ends the token of a lease. It needs neither the role nor the settings
// that the token was issued under.
func (v *Revoker) Revoke(ctx context.Context, lease *store.LeaseData) error {
	r, err := v.ledger.Get(ctx, lease.Role, lease.TokenID)
	if err != nil && !errors.Is(err, store.ErrUnreadable) {
		v.ledger.Owe(lease.Role, lease.TokenID)
	}
	if r == nil && err == nil {
		r, err = v.standInFor(ctx, lease)
	}
	if r == nil {
		return err
	}
	if !r.LeasedUntil.IsZero() && time.Until(r.LeasedUntil) <= grant.LeaseMargin {
		return v.endExpired(ctx, r)
	}
	return v.endLeased(ctx, r)
}

func (v *Revoker) endLeased(ctx context.Context, r *store.Record) error {
	if err := v.endToken(ctx, r); err != nil && !instant.HasPassed(r.EndedBy) {
		return unlessTooNew(err)
	}
	v.events.AnnounceEnd(ctx, r)
	return nil
}

// endExpired ends the token of a lease that has run out. Vault revokes those
// under its state lock, so a slow delete goes on in the background, and Vault's
// next try finds it done.
func (v *Revoker) endExpired(ctx context.Context, r *store.Record) error {
	ctx, cancel := context.WithTimeout(ctx, longestExpiry)
	defer cancel()
	endedBy, done := r.EndedBy, make(chan error, 1)
	go func() {
		ctx, cancel := v.conns.Detach(server.LongestRequest)
		defer cancel()
		done <- v.endLeased(ctx, r)
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		if instant.HasPassed(endedBy) {
			return nil
		}
		return problem.Upstreamf("could not delete a token at Keepit: no answer in time for the end of a lease; the deletion goes on")
	}
}

// standInFor returns what a lease knows of a token whose record is missing, if
// there may be something to delete. The record is nearly always missing because
// the token is gone, but it may have been stored where the mount no longer is.
// A mount that was torn down has no way left to ask.
func (v *Revoker) standInFor(ctx context.Context, lease *store.LeaseData) (*store.Record, error) {
	if v.ledger.JustDropped(lease.TokenID) || instant.HasPassed(lease.EndedBy) {
		return nil, nil
	}
	conn, err := v.conns.Find(ctx)
	if conn == nil || conn.Host != lease.Host || conn.Teardown == store.DeletingRoot {
		return nil, err
	}
	return lease.Record(), nil
}

// End ends a token at an operator's word. With force, the record is dropped even if that fails.
func (v *Revoker) End(ctx context.Context, r *store.Record, force bool, w *problem.Warnings) error {
	if v.ledger.IsHeld(r.ID) {
		return problem.Limitedf("token %s is still being issued; try again in a moment", r.ID)
	}
	err := v.endNow(ctx, r)
	if errors.Is(err, errTooNew) && !force {
		w.Warnf("%s", err)
		return nil
	}
	if err != nil && force {
		w.Warnf("the record is dropped, but the token may still work: %s", err)
		return v.ledger.Drop(ctx, r.Role, r.ID)
	}
	return err
}

// endNow ends a token whatever its lease says. The record is marked first, so
// that the lease cannot be renewed wherever the rest fails.
func (v *Revoker) endNow(ctx context.Context, r *store.Record) error {
	if r.State == store.Pending {
		found, err := v.findLost(ctx, r, newLostTokenSearch())
		if !found {
			return cmp.Or(err, problem.Limitedf("Keepit does not list token %s, whose reply was lost; it is deleted if it appears", r.ID))
		}
	}
	r.State = store.Revoking
	if err := v.ledger.Save(ctx, r); err != nil {
		return err
	}
	if err := v.endToken(ctx, r); err != nil {
		return fmt.Errorf("%w; the deletion is tried again until it succeeds", err)
	}
	v.events.AnnounceEnd(ctx, r)
	return nil
}
