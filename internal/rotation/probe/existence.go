package probe

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// existence is what Keepit has shown of a token that may have ended.
type existence int

const (
	// unproven is a token that signs in as it did before, where no listing can tell whether it is still there.
	unproven existence = iota
	// present is a token that signs in with a password for the first time, or that a new listing has.
	present
	// rejected is a token that no longer signs in.
	rejected
	// remembered is a token that signs in as it did before, although a new listing shows that it is gone.
	remembered
)

func (e existence) isGone() bool { return e == rejected || e == remembered }

const unprovenDetail = "the token still signs in, and no listing shows whether Keepit only remembers an earlier sign-in"

// find signs in with a token's password and then with any others, until one is accepted.
// If that one has signed in before, a listing decides. A failure ends the try.
func (b *Bench) find(ctx context.Context, token *Token, others ...string) existence {
	for _, password := range append([]string{token.Password}, others...) {
		isFirstUse := !slices.Contains(token.usedPasswords, password)
		if !b.Accepts(ctx, token, password) {
			continue
		}
		if isFirstUse {
			return present
		}
		return b.findInListing(ctx, token)
	}
	if ctx.Err() != nil {
		return unproven
	}
	return rejected
}

func (b *Bench) findInListing(ctx context.Context, token *Token) existence {
	listing, err := b.Conn.Listing(ctx, b.Account, time.Now())
	switch {
	case keepitapi.IsRefusal(err), !b.Called(err, ""):
		return unproven
	case listing.Tokens[token.Username] != nil:
		return present
	case listing.Whole || b.ListsTokens:
		return remembered
	}
	return unproven
}

// ExpectGone is for a token that has ended, or probably has. It is still deleted
// with the others, but Keepit's "not found" is then believed although the token is new.
func (t *Token) ExpectGone() { t.EndedBy = time.Now() }

// noteExistence corrects the end in a token's record to what was seen.
func (t *Token) noteExistence(found existence) {
	if found.isGone() {
		t.ExpectGone()
	} else if found == present && instant.HasPassed(t.EndedBy) {
		// The token has outlived its limit, so its record stays until it is deleted.
		t.EndedBy = time.Time{}
	}
}

// Exists reports whether Keepit still has a token, which may have any of the other
// passwords too. If that cannot be shown either way, the answer is CannotTell.
func (b *Bench) Exists(ctx context.Context, token *Token, others ...string) bool {
	askedAt := time.Now()
	found := b.find(ctx, token, others...)
	token.noteExistence(found)
	b.Assume(found != unproven, unprovenDetail)
	if found == remembered {
		b.NoteLateSignIn(PastItsLimit, token, token.Password, askedAt)
	}
	return found == present
}

// What had ended before a LateSignIn.
const (
	DeletedToken = "a deleted token"
	OldPassword  = "an old password"
	PastItsLimit = "a token that had expired or was spent"
)

// Deletes reports whether signer can delete a token that has worked. A refusal may be
// the answer to a retry, and a 200 may be a gateway's, so what becomes of the token decides.
func (b *Bench) Deletes(ctx context.Context, signer keepitapi.Client, token *Token, ifRefused string) bool {
	failure := signer.DeleteToken(ctx, b.Account, token.Username)
	deletedAt := time.Now()
	if keepitapi.IsNotAsked(failure) {
		b.Called(failure, "")
	}
	found := b.find(ctx, token)
	workedOn := found != rejected
	if failure == nil && !found.isGone() {
		// Keepit may take as long to know of a deletion as of a new token.
		b.wait(ctx, connection.LongestLag)
		found = b.find(ctx, token)
	}
	token.noteExistence(found)
	if ctx.Err() != nil && (failure == nil || keepitapi.MayHaveActed(failure)) {
		token.ExpectGone()
	}
	if !found.isGone() {
		b.Called(failure, ifRefused)
		b.Assume(found != unproven, unprovenDetail)
		return false
	}

	if workedOn {
		b.NoteLateSignIn(DeletedToken, token, token.Password, deletedAt)
	}
	token.Deleted = true
	b.prober.minter.DeleteHeldRecord(ctx, &token.Record)
	return true
}
