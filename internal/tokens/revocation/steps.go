package revocation

import (
	"time"

	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

// state is what is known of a token that is to be deleted.
type state int

const (
	// named is a token whose name Keepit has told, and that may still work.
	named state = iota
	// unnamed is a token whose create went unanswered. Nobody has its password, and it may not exist.
	unnamed
	// expired is a token that has ended by itself, unless its expiry was removed at Keepit.
	expired
)

func stateOf(token store.Target, now time.Time) state {
	isPastExpiry := !token.EndedBy.IsZero() && !token.EndedBy.After(now)
	// A create that lands after the date that it gives may make a token all the same.
	mayStillLand := now.Sub(token.IssuedAt) <= store.LongestTimeout+evidence.LateWindow
	switch {
	case !token.IsNamed() && (mayStillLand || !isPastExpiry):
		return unnamed
	case isPastExpiry:
		return expired
	}
	return named
}

// outcome is what came of one try to delete a token at Keepit.
type outcome int

const (
	gone          outcome = iota // Keepit has said so, or a listing has proved it
	notAsked                     // the engine held a call back or gave up on it, which says nothing of Keepit
	accountFailed                // Keepit gave no usable answer, and other calls in the account would fare the same
	storageFailed                // the mount's own storage failed
	unsettled                    // Keepit answered, but did not delete the token or show what became of it
	stillWorks                   // a listing shows that the token works on
	notYetListed                 // a listing lacks the token, but Keepit may be about to make it or to know it
	unprovable                   // a listing lacks the token, but may be one that leaves API tokens out
	outOfReach                   // the root no longer reaches the token's account
)

// step is what happens to a token's record next.
type step int

const (
	deleteRecord step = iota
	// retry fails the revocation. Vault and the sweep try again.
	retry
	// watch lets the revocation succeed. The record stays, so that the sweep deletes the token if it appears.
	watch
	// setAside lets the revocation succeed, as no retry could help. The record stays on show until its expiry.
	setAside
)

// nextStep is the one place that decides when a record may go.
func nextStep(s state, o outcome) step {
	switch o {
	case gone:
		return deleteRecord
	case notAsked, accountFailed, storageFailed, stillWorks:
		return retry
	}
	// What Keepit says of an expired token is unknown, but it has now had its chance to delete this one.
	if s == expired {
		return deleteRecord
	}
	switch {
	case o == outOfReach:
		return setAside
	case o == notYetListed, o == unprovable && s == unnamed:
		return watch
	}
	return retry
}
