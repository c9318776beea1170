// Package revocation ends tokens: for a lease, for an operator, and in the sweep.
// It drops a record only on evidence that its token is gone, under whatever
// name, and one account's failure holds up no other.
package revocation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/vault/server"

	"github.com/hashicorp/go-hclog"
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

// Revoker ends tokens.
type Revoker struct {
	conns     *connection.Source
	ledger    *ledger.Ledger
	inventory *inventory.Inventory
	events    *server.Events
	// freeing lets those who find a role full at once share the work, by role.
	freeing *memo.Memory[string, struct{}]
}

// Parts are what a Revoker works with.
type Parts struct {
	Conns     *connection.Source
	Ledger    *ledger.Ledger
	Inventory *inventory.Inventory
	Events    *server.Events
	Directory *subaccounts.Directory
	Logger    hclog.Logger
}

// New returns a mount's Revoker.
func New(p Parts) *Revoker {
	return &Revoker{
		conns:     p.Conns,
		ledger:    p.Ledger,
		inventory: p.Inventory,
		events:    p.Events,
		freeing:   memo.New[string, struct{}](p.Conns.Lifetime(), time.Second),
	}
}

// isFinal reports whether a failure is all the answer that is to be had: it is
// neither an outage of Keepit nor a fault of storage.
func isFinal(err error) bool {
	return problem.StatusOf(err) == http.StatusBadGateway && !keepitapi.IsOutage(err)
}

// deleteTokenAndRecord deletes a token at Keepit, and then its record.
func (e *Revoker) deleteTokenAndRecord(ctx context.Context, r *store.Record) error {
	err := e.DeleteAtKeepit(ctx, r)
	// What Keepit says of an expired token is unknown, but it has had its chance
	// to delete one: the expiry could have been removed there. A create that lands
	// after the date that it gives may make a token all the same.
	landed := r.Username != "" || time.Since(r.IssuedAt) > store.LongestTimeout+evidence.LateWindow
	if landed && instant.HasPassed(r.EndedBy) && (isFinal(err) || errors.Is(err, errMayAppear)) && !errors.Is(err, errOutlives) {
		err = nil
	}
	if err == nil {
		err = e.ledger.DeleteRecordOfGoneToken(ctx, r)
	}
	if err == nil && r.Username != "" {
		e.events.AnnounceEnd(ctx, r)
	}
	return err
}

// DeleteTokenOrLeaveToSweep is end for a whole record. If it fails, the record is the sweep's.
func (e *Revoker) DeleteTokenOrLeaveToSweep(ctx context.Context, r *store.Record) error {
	err := e.deleteTokenAndRecord(ctx, r)
	if err != nil && r.Username != "" {
		r.State = store.Revoking
		if unsaved := e.ledger.Save(ctx, r); unsaved != nil {
			// If the process ended now, the record would still be that of a live lease.
			return errors.Join(unlessMayAppear(err), unsaved)
		}
	}
	return err
}

func unlessMayAppear(err error) error {
	if errors.Is(err, errMayAppear) {
		return nil
	}
	return err
}

// DeleteAtKeepit succeeds if a token is known to be gone from Keepit. It leaves the ledger's record alone.
func (e *Revoker) DeleteAtKeepit(ctx context.Context, r *store.Record) error {
	conn, err := e.conns.Find(ctx)
	if err != nil {
		return err
	}
	// Credentials are never sent to any other host than the one they were given for.
	if conn == nil || conn.Host != r.Host {
		return problem.Upstreamf("token %s is at %s, for which the mount is no longer configured; "+
			"write that host and working credentials to config, or wait until the token expires", r.ID, r.Host)
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	if r.Username == "" {
		return e.deleteUnnamed(ctx, conn, r)
	}
	refusal := deleteName(ctx, conn, r.AccountID, r.Username)
	if !isFinal(refusal) {
		return refusal
	}
	// A listing decides what the refusal means. One that others have asked for
	// will do, unless it has the token as it was.
	look, found, err := e.prove(ctx, conn, r, refusal, listingSince(r))
	if found.Token != nil && found.Renamed == "" {
		look, found, err = e.prove(ctx, conn, r, refusal, time.Now())
	}
	switch {
	case found.Verdict == evidence.Gone:
		return nil
	case errors.Is(found.Why, evidence.ErrTooNew):
		return e.absent(look, r, found)
	case found.Token == nil:
		return fmt.Errorf("%s, and no listing confirms that it is gone: %w", refusal.Error(), errors.Join(err, found.Why))
	case found.Renamed != "":
		if refusal = deleteName(ctx, conn, r.AccountID, found.Token.Name); !isFinal(refusal) {
			return refusal
		}
	}
	if found.Wider == "" && look.LastEnd(found.Token).IsZero() {
		return fmt.Errorf("%w, and Keepit still lists token %s", refusal, r.ID) // It may have expired unseen.
	}
	return fmt.Errorf("%w, and Keepit still lists token %s; %w", refusal, r.ID, errOutlives)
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
func listingSince(r *store.Record) time.Time {
	for _, age := range []time.Duration{evidence.KnownAfter, placeWait} {
		if since := r.IssuedAt.Add(age); instant.HasPassed(since) {
			return since
		}
	}
	return r.IssuedAt.Add(time.Second)
}

// prove says what a listing proves of a token whose delete was refused.
func (e *Revoker) prove(ctx context.Context, conn *connection.Conn, r *store.Record, refusal error, since time.Time) (look *evidence.TimedListing, f evidence.Finding, err error) {
	search, err := e.inventory.NewSearch(ctx, conn)
	if err == nil {
		look, err = conn.Listing(ctx, r.AccountID, since)
	}
	if err != nil {
		return nil, f, err
	}
	// A subaccount whose only API token has gone is listed like one whose tokens are
	// hidden. They are told apart by the delete, by this account's listing at the
	// token's issue, and by that of the root's own account now.
	if home := cmp.Or(conn.Root.AccountID, r.AccountID); !look.Whole && home != r.AccountID && r.Listed && keepitapi.HasStatus(refusal, http.StatusNotFound) {
		if atHome, err := conn.Listing(ctx, home, look.AskedAt); err == nil && atHome.Whole {
			look = new(*look) // Others share it.
			look.Whole = true
		}
	}
	return look, evidence.Prove(look, search.IssuerID, r, nil), nil
}

// deleteUnnamed looks for a token whose reply was lost. Only the marker counts: an
// assigned name may be someone else's.
func (e *Revoker) deleteUnnamed(ctx context.Context, conn *connection.Conn, r *store.Record) error {
	search, err := e.inventory.NewSearch(ctx, conn)
	if err != nil {
		return err
	}
	look, err := conn.Listing(ctx, r.AccountID, listingSince(r))
	if err != nil {
		return err
	}
	strays, err := search.Strays(ctx, look, r.ID)
	for _, stray := range strays {
		if stray.Relation == inventory.Unnamed {
			return e.DeleteAtKeepit(ctx, &store.Record{ID: r.ID, Host: r.Host, AccountID: r.AccountID, Username: stray.Name})
		}
	}
	if err != nil {
		return err
	}
	return e.absent(look, r, evidence.Prove(look, search.IssuerID, r, nil))
}

// absent is for a token that a listing lacks, and that Keepit may still be about
// to make or to know. It succeeds once that can no longer be.
func (e *Revoker) absent(look *evidence.TimedListing, r *store.Record, found evidence.Finding) error {
	if look.AskedAt.Sub(r.IssuedAt) >= placeWait {
		if first := e.ledger.MarkUnlisted(r.ID, look.AskedAt); found.Verdict == evidence.Gone && look.AskedAt.Sub(first) > evidence.LateWindow {
			return nil
		}
	}
	return problem.Limitedf("Keepit does not list token %s, which may yet appear; %w", r.ID, errMayAppear)
}
