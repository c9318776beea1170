package revocation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
)

// placeWait is how long after it was asked for a token that no listing has
// stops counting against max_tokens. It allows for Keepit's lag.
const placeWait = 10 * time.Second

var (
	// errMayAppear is a token that Keepit does not have so far. Its record stays with the sweep.
	errMayAppear = errors.New("it is deleted if it appears")
	// errOutlives is a token that is seen to work on, whatever its record says of its expiry.
	errOutlives = errors.New("if that lasts, delete it there by hand")
)

// isFinal reports whether a failure is all the answer that is to be had: it is
// neither an outage of Keepit nor a fault of storage.
func isFinal(err error) bool {
	return problem.StatusOf(err) == http.StatusBadGateway && !keepitapi.IsOutage(err)
}

// DeleteAtKeepit succeeds if a token is known to be gone from Keepit. It leaves the ledger's record alone.
func (r *Revoker) DeleteAtKeepit(ctx context.Context, of store.HasTarget) error {
	token := of.Target()
	conn, err := r.conns.Find(ctx)
	if err != nil {
		return err
	}
	// Credentials are never sent to any other host than the one they were given for.
	if conn == nil || conn.Host != token.Host {
		return problem.Upstreamf("token %s is at %s, for which the mount is no longer configured; "+
			"write that host and working credentials to config, or wait until the token expires", token.ID, token.Host)
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	if !token.IsNamed() {
		return r.deleteUnnamed(ctx, conn, token)
	}
	refusal := deleteName(ctx, conn, token.AccountID, token.Username)
	if !isFinal(refusal) {
		return refusal
	}
	// A listing decides what the refusal means. One that others have asked for
	// will do, unless it has the token as it was.
	listing, found, err := r.prove(ctx, conn, token, refusal, listingSince(token))
	if found.Token != nil && found.Renamed == "" {
		listing, found, err = r.prove(ctx, conn, token, refusal, time.Now())
	}
	switch {
	case found.Verdict == evidence.Gone:
		return nil
	case errors.Is(found.Why, evidence.ErrTooNew):
		return r.absent(listing, token, found)
	case found.Token == nil:
		return fmt.Errorf("%s, and no listing confirms that it is gone: %w",
			refusal.Error(), errors.Join(err, found.Why))
	case found.Renamed != "":
		if refusal = deleteName(ctx, conn, token.AccountID, found.Token.Name); !isFinal(refusal) {
			return refusal
		}
	}
	if found.Wider == "" && listing.LastEnd(found.Token).IsZero() {
		return fmt.Errorf("%w, and Keepit still lists token %s", refusal, token.ID) // It may have expired unseen.
	}
	return fmt.Errorf("%w, and Keepit still lists token %s; %w", refusal, token.ID, errOutlives)
}

func deleteName(ctx context.Context, conn *connection.Conn, account, name string) error {
	// A replacement leaves records of both roots. The one in use stays.
	if name == conn.Username {
		return nil
	}
	if err := keepitapi.CheckTokenName(name); err != nil {
		return problem.Upstreamf("no delete is sent: %w", err)
	}
	return conn.Client.DeleteToken(ctx, account, name)
}

// listingSince returns the time after which a listing must have been asked for, to
// say as much of a token as one could by now.
func listingSince(token store.Target) time.Time {
	for _, age := range []time.Duration{evidence.KnownAfter, placeWait} {
		if since := token.IssuedAt.Add(age); instant.HasPassed(since) {
			return since
		}
	}
	return token.IssuedAt.Add(time.Second)
}

// prove says what a listing proves of a token whose delete was refused.
func (r *Revoker) prove(
	ctx context.Context, conn *connection.Conn, token store.Target, refusal error, since time.Time,
) (listing *evidence.TimedListing, f evidence.Finding, err error) {
	search, err := r.inventory.NewSearch(ctx, conn)
	if err == nil {
		listing, err = conn.Listing(ctx, token.AccountID, since)
	}
	if err != nil {
		return nil, f, err
	}
	// A subaccount whose only API token has gone is listed like one whose tokens are
	// hidden. They are told apart by the delete, by this account's listing at the
	// token's issue, and by that of the root's own account now.
	home := cmp.Or(conn.Root.AccountID, token.AccountID)
	if !listing.Whole && home != token.AccountID && token.Listed && keepitapi.HasStatus(refusal, http.StatusNotFound) {
		if atHome, err := conn.Listing(ctx, home, listing.AskedAt); err == nil && atHome.Whole {
			listing = new(*listing) // Others share it.
			listing.Whole = true
		}
	}
	return listing, evidence.Prove(listing, search.IssuerID, token, nil), nil
}

// deleteUnnamed looks for a token whose reply was lost. Only the marker counts: an
// assigned name may be someone else's.
func (r *Revoker) deleteUnnamed(ctx context.Context, conn *connection.Conn, token store.Target) error {
	search, err := r.inventory.NewSearch(ctx, conn)
	if err != nil {
		return err
	}
	listing, err := conn.Listing(ctx, token.AccountID, listingSince(token))
	if err != nil {
		return err
	}
	strays, err := search.Strays(ctx, listing, token.ID)
	for _, stray := range strays {
		if stray.Relation == inventory.Unnamed {
			return r.DeleteAtKeepit(ctx, store.Target{
				ID:        token.ID,
				Host:      token.Host,
				AccountID: token.AccountID,
				Username:  stray.Name,
			})
		}
	}
	if err != nil {
		return err
	}
	return r.absent(listing, token, evidence.Prove(listing, search.IssuerID, token, nil))
}

// absent is for a token that a listing lacks, and that Keepit may still be about
// to make or to know. It succeeds once that can no longer be.
func (r *Revoker) absent(listing *evidence.TimedListing, token store.Target, found evidence.Finding) error {
	if listing.AskedAt.Sub(token.IssuedAt) >= placeWait {
		first := r.ledger.MarkUnlisted(token.ID, listing.AskedAt)
		if found.Verdict == evidence.Gone && listing.AskedAt.Sub(first) > evidence.LateWindow {
			return nil
		}
	}
	return problem.Limitedf("Keepit does not list token %s, which may yet appear; %w", token.ID, errMayAppear)
}
