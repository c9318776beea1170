package revocation

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

// callsPerDelete is the most calls that follow one another for one token: a
// delete, two listings, and a delete under its new name.
const callsPerDelete = 4

// result is an outcome with its reason. The reason is nil only for a token that is gone.
type result struct {
	outcome
	reason error
}

// deletion is one try to delete one token at Keepit.
type deletion struct {
	*Revoker
	conn *connection.Conn
	// client sends the deletes.
	client keepitapi.Client
	token  store.Target
}

// attempts says whether a delete that fails is sent again at once.
type attempts bool

const (
	withRetries attempts = true
	onlyOnce    attempts = false
)

// DeleteAtKeepit succeeds if a token is known to be gone from Keepit. It leaves the ledger's record alone.
func (r *Revoker) DeleteAtKeepit(ctx context.Context, of store.HasTarget) error {
	return r.tryDelete(ctx, of.Target(), withRetries).reason
}

func (r *Revoker) tryDelete(ctx context.Context, token store.Target, how attempts) result {
	conn, err := r.conns.Find(ctx)
	if err != nil {
		return result{outcome: storageFailed, reason: err}
	}
	// Credentials are never sent to any other host than the one they were given for.
	if conn == nil || conn.Host != token.Host {
		return result{outcome: unsettled, reason: problem.Upstreamf(
			"token %s is at %s, for which the mount is no longer configured; "+
				"write that host and working credentials to config, or wait until the token expires",
			token.ID, token.Host)}
	}
	d := deletion{Revoker: r, conn: conn, client: conn.Client, token: token}
	if how == onlyOnce {
		d.client = conn.Client.Once()
	}
	if token.IsNamed() {
		return d.byName(ctx)
	}
	return d.byMarker(ctx)
}

// byName deletes a token whose name is known. If Keepit does not say that it has done so, a listing decides.
func (d deletion) byName(ctx context.Context) result {
	answer := d.send(ctx, d.token.Username)
	if answer == nil {
		return result{outcome: gone}
	}
	if !leavesListingToDecide(answer) {
		return failedCall(answer)
	}
	// A listing that others have asked for will do, unless it has the token as it was.
	seen := d.consult(ctx, answer, evidence.ListingSince(d.token, time.Now()))
	if seen.Token != nil && seen.Renamed == "" {
		seen = d.consult(ctx, answer, time.Now())
	}
	switch {
	case seen.failure != nil:
		failed := *seen.failure
		failed.reason = fmt.Errorf("%s, and no listing confirms that it is gone: %w", answer.Error(), failed.reason)
		return failed
	case seen.Verdict == evidence.Gone:
		return result{outcome: gone}
	case errors.Is(seen.Why, evidence.ErrTooNew):
		d.noteUnlisted(seen)
		return d.mayAppear(notYetListed)
	case seen.Token == nil:
		reason := fmt.Errorf("%w, and no listing confirms that it is gone: %w", answer, seen.Why)
		if keepitapi.MayHaveActed(answer) && !keepitapi.IsRefusal(answer) {
			return result{outcome: unsettled, reason: reason} // The next delete may well be answered.
		}
		d.noteUnlisted(seen)
		return result{outcome: unprovable, reason: reason}
	case seen.Renamed != "":
		return d.byNewName(ctx, seen)
	}
	return d.stillListed(answer, seen)
}

// byNewName deletes a token that a listing has under another name than its record.
func (d deletion) byNewName(ctx context.Context, seen sight) result {
	answer := d.send(ctx, seen.Token.Name)
	switch {
	case answer == nil:
		return result{outcome: gone}
	case !leavesListingToDecide(answer):
		return failedCall(answer)
	}
	return d.stillListed(answer, seen)
}

// byMarker looks for a token whose create went unanswered. Only the marker
// counts, as a name that the engine assigned may be someone else's.
func (d deletion) byMarker(ctx context.Context) result {
	seen := d.consult(ctx, nil, evidence.ListingSince(d.token, time.Now()))
	if seen.failure != nil {
		return *seen.failure
	}
	if seen.Token != nil {
		d.token.Username = seen.Token.Name
		if created := seen.listing.Skew.Earliest(seen.Token.Created); !created.IsZero() {
			d.token.IssuedAt = created
		}
		return d.byName(ctx)
	}
	firstMissed := d.noteUnlisted(seen)
	switch {
	case seen.listing.WasNeverMade(seen.Finding, firstMissed):
		return result{outcome: gone}
	case errors.Is(seen.Why, evidence.ErrNotWhole):
		return d.mayAppear(unprovable)
	}
	return d.mayAppear(notYetListed)
}

func (d deletion) send(ctx context.Context, name string) error {
	// The replacement of a root leaves records of both roots. The one in use stays.
	if name == d.conn.Username {
		return nil
	}
	if err := keepitapi.CheckTokenName(name); err != nil {
		return problem.Upstreamf("no delete is sent: %w", err)
	}
	return d.client.DeleteToken(ctx, d.token.AccountID, name)
}

// leavesListingToDecide reports whether a delete got an answer that a token which
// is gone may get too: a refusal, Keepit's own 500, or a 200 that confirms nothing.
func leavesListingToDecide(answer error) bool {
	return !keepitapi.IsNotAsked(answer) && !keepitapi.IsOutage(answer) &&
		problem.StatusOf(answer) == http.StatusBadGateway
}

// failedCall is the result of a call that says nothing of the token.
func failedCall(err error) result {
	if keepitapi.IsNotAsked(err) {
		return result{outcome: notAsked, reason: err}
	}
	return result{outcome: accountFailed, reason: err}
}

func (d deletion) stillListed(answer error, seen sight) result {
	reason := fmt.Errorf("%w, and Keepit still lists token %s", answer, d.token.ID)
	if !seen.listing.Outlives(seen.Finding) {
		return result{outcome: unsettled, reason: reason}
	}
	return result{outcome: stillWorks, reason: fmt.Errorf("%w; if that lasts, delete it there by hand", reason)}
}

func (d deletion) mayAppear(o outcome) result {
	return result{outcome: o, reason: problem.Limitedf(
		"Keepit does not list token %s, which may yet appear; it is deleted if it appears", d.token.ID)}
}

// noteUnlisted stops a token that a listing lacks from counting towards max_tokens,
// unless it is too new for that. It returns when a listing first lacked the token.
func (d deletion) noteUnlisted(seen sight) (first time.Time) {
	if !evidence.IsPastLag(d.token, seen.listing.AskedAt) {
		return seen.listing.AskedAt
	}
	return d.ledger.MarkUnlisted(d.token.ID, seen.listing.AskedAt)
}
