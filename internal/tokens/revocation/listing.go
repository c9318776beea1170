package revocation

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// sight is what a listing showed of a token, or else why there was no listing.
type sight struct {
	evidence.Finding
	listing *evidence.TimedListing
	failure *result
}

// consult gets a listing that was asked for after since. answer is Keepit's to the delete, if one was sent.
func (d deletion) consult(ctx context.Context, answer error, since time.Time) sight {
	search, err := d.inventory.NewSearch(ctx, d.conn)
	if err != nil {
		return sight{failure: &result{outcome: storageFailed, reason: err}}
	}
	listing, err := d.conn.Listing(ctx, d.token.AccountID, since)
	if err != nil {
		return sight{failure: new(d.withoutListing(ctx, err))}
	}
	if listing.MayBeEmpty(d.token, deleteAnswerOf(answer)) {
		switch home, err := d.homeListing(ctx, listing); {
		case err == nil:
			listing = listing.VouchedBy(home)
		case !keepitapi.IsRefusal(err):
			return sight{failure: new(failedCall(err))}
		}
	}
	found, err := search.Prove(ctx, listing, d.token)
	if err != nil {
		return sight{failure: &result{outcome: storageFailed, reason: err}}
	}
	return sight{Finding: found, listing: listing}
}

// homeListing returns a listing of the root's own account that is no older than that of the token's account.
func (d deletion) homeListing(ctx context.Context, own *evidence.TimedListing) (*evidence.TimedListing, error) {
	home := cmp.Or(d.conn.Root.AccountID, d.token.AccountID)
	if home == d.token.AccountID {
		return own, nil
	}
	return d.conn.Listing(ctx, home, own.AskedAt)
}

func deleteAnswerOf(answer error) evidence.DeleteAnswer {
	isDenial := keepitapi.HasStatus(answer, http.StatusUnauthorized) ||
		keepitapi.HasStatus(answer, http.StatusForbidden) || keepitapi.Says(answer, "forbidden")
	switch {
	case answer == nil:
		return evidence.NotSent
	case keepitapi.HasStatus(answer, http.StatusNotFound):
		return evidence.NotFound
	case keepitapi.IsUnconfirmed(answer), keepitapi.IsRefusal(answer) && !isDenial:
		return evidence.Unclear
	}
	return evidence.Denied
}

// withoutListing says what a failed listing means. An account is out of reach only if
// Keepit denies it and no longer lists it: a 404 from an account that is listed proves nothing.
func (d deletion) withoutListing(ctx context.Context, failure error) result {
	if !keepitapi.IsRefusal(failure) {
		return failedCall(failure)
	}
	if !subaccounts.IsDenied(failure) {
		return result{outcome: unsettled, reason: failure}
	}
	record, _ := d.ledger.Find(d.token.ID)
	isOut := record.Standing == ledger.OutOfReach
	var err error
	if !isOut {
		isOut, err = d.directory.IsOutOfReach(ctx, d.conn, d.token.AccountID, d.token.IssuedAt)
	}
	switch {
	case isOut:
		return result{outcome: outOfReach, reason: failure}
	case keepitapi.IsNotAsked(err):
		return failedCall(err)
	}
	return result{outcome: unsettled, reason: failure}
}
