package setup

import "vault-plugin-secrets-keepit/internal/keepitapi"

// rootDeletion is what one attempt of a teardown has learnt about the deletion of the root.
type rootDeletion struct {
	// wasSent is set if the delete of an earlier attempt may have taken effect.
	wasSent   bool
	deleteErr error
	// isListed and listErr are from the listing after the delete, which the root itself has to sign.
	isListed bool
	listErr  error
}

// rootOutcome is what became of the root.
type rootOutcome string

const (
	rootGone        rootOutcome = "gone"        // Keepit said so, or a listing lacks it
	rootKept        rootOutcome = "kept"        // Keepit answered the delete, and still lists it
	rootUntouched   rootOutcome = "untouched"   // no delete can have taken effect
	rootUnconfirmed rootOutcome = "unconfirmed" // a delete may have taken effect, and Keepit rejects the root since
	rootUnknown     rootOutcome = "unknown"     // a delete may have taken effect, and another attempt has to tell
)

// needsListing reports whether Keepit has answered the delete, or may have acted on it.
func (d rootDeletion) needsListing() bool {
	return d.deleteErr == nil || keepitapi.IsRefusal(d.deleteErr) || keepitapi.MayHaveActed(d.deleteErr)
}

func (d rootDeletion) outcome() rootOutcome {
	hasListing := d.needsListing() && d.listErr == nil
	mayBeGone := d.wasSent || keepitapi.MayHaveActed(d.deleteErr)
	switch {
	case hasListing && !d.isListed:
		return rootGone
	case hasListing && (d.deleteErr == nil || keepitapi.IsRefusal(d.deleteErr)):
		return rootKept
	case d.deleteErr == nil:
		return rootGone
	case !mayBeGone:
		return rootUntouched
	case keepitapi.IsRejection(d.deleteErr), keepitapi.IsRejection(d.listErr):
		// No other credentials could ask Keepit, so nothing more will ever be learnt.
		return rootUnconfirmed
	}
	return rootUnknown
}
