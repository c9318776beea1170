package setup

import (
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// ignoreRetired keeps the present credentials in place of ones that Vault has
// rotated away, which a declarative tool sends again with every write. Keepit
// is not asked about those, as that could cause a lock-out.
func ignoreRetired(next *Change, old *store.Config, w *problem.Warnings) error {
	if next.Password == old.Password || !old.HasRetired(next.Username, next.Password) {
		return nil
	}
	// The present password goes to no other host than the one it was made for.
	if next.Force || next.Host != old.Host {
		const harm = "Vault has rotated this password away, and drops the present one for it; " +
			"Keepit may accept an old password for some minutes after a rotation, so be sure that it was set again"
		return override(next.Force, w, harm, "if the other host accepts it,")
	}
	next.Username = old.Username
	next.Password = old.Password
	next.givesRetired = true
	w.Warnf("username and password are ignored, as Vault has rotated this password away and holds the present one; " +
		"the other fields are applied; add force=true if Keepit accepts them again")
	return nil
}

// adoptCredentials clears what was known only of credentials that are replaced, and reports whether they are.
func adoptCredentials(next *Change, old *store.Config, edit store.Edit[Change]) bool {
	sameRoot := next.Host == old.Host && next.Username == old.Username
	if sameRoot && next.Password == old.Password {
		return false
	}

	next.WrittenAt = time.Now()
	next.LastRotation = time.Time{}
	next.CountedFrom = time.Time{}
	if sameRoot {
		return true // A change of password that is on its way may still land.
	}

	next.ManagedPassword = store.ManagedPassword{Password: next.Password}
	next.Root = store.RootFacts{}
	// An account id that was discovered is discovered again.
	discovered := old.AccountID == old.Root.AccountID
	if !edit.Gives("account_id") && discovered && (next.Verify || next.Host != old.Host) {
		next.AccountID = ""
	}
	warnIfLeftBehind(old, edit.Warnings)
	return true
}

func warnIfLeftBehind(c *store.Config, w *problem.Warnings) {
	if !c.LastRotation.IsZero() {
		w.Warnf("the former root credential %q stays at Keepit with a password that nobody knows; "+
			"delete it or reset its password there", c.Username)
	}
}
