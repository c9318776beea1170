package reconcile

import (
	"fmt"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
)

// What tidy can find about a token.
const (
	Orphaned = "orphaned" // The token has the mount's marker and no record.
	Gone     = "gone"     // The mount has a record, and Keepit has no token.
	Changed  = "changed"  // The token differs from its record.
	Skipped  = "skipped"  // It may be one of the above, but is inside the safety buffer or cannot be judged.
)

// Discrepancy is one token on which Keepit and the ledger disagree.
type Discrepancy struct {
	ID, Role, Username, Account string
	Finding, Detail             string
	Cleaned                     bool

	madeAt time.Time
	// unproven marks a token that seems gone, but is so new that Keepit may not list it yet.
	unproven bool
	// inEmptyListing marks a token that is skipped because its account lists no API token at all.
	inEmptyListing bool
}

// TidyReport is where Keepit and the ledger disagree.
type TidyReport struct {
	Coverage
	DryRun        bool
	discrepancies []*Discrepancy
}

// Found returns the discrepancies that have one of the given findings, sorted by id.
func (t *TidyReport) Found(findings ...string) []*Discrepancy {
	return slices.DeleteFunc(slices.Clone(t.discrepancies), func(d *Discrepancy) bool {
		return !slices.Contains(findings, d.Finding)
	})
}

// Cleaned counts the orphans that were deleted at Keepit and the records that were deleted from storage.
func (t *TidyReport) Cleaned() int {
	cleaned := 0
	for _, d := range t.discrepancies {
		if d.Cleaned {
			cleaned++
		}
	}
	return cleaned
}

// Verdict is the report in one word.
func (t *TidyReport) Verdict() string {
	switch {
	case len(t.Found(Orphaned, Gone, Changed)) > t.Cleaned():
		return "attention"
	case t.ResumeAfter != "", t.mayLackAccounts, len(t.Failed) > 0, len(t.Found(Skipped)) > 0:
		return "incomplete"
	case t.Cleaned() > 0:
		return "cleaned"
	}
	return "clean"
}

// Summary is the report in one line.
func (t *TidyReport) Summary() string {
	return fmt.Sprintf("%s compared: %d orphaned, %d gone, %d changed, %d skipped; %d cleaned up",
		plain.Count(len(t.Accounts), "account"),
		len(t.Found(Orphaned)), len(t.Found(Gone)), len(t.Found(Changed)), len(t.Found(Skipped)), t.Cleaned())
}

// advise says what to do about the report. owed is how many tokens the sweep has yet to delete.
func (t *TidyReport) advise(owed int, w *problem.Warnings) {
	if n := len(t.Found(Orphaned, Gone)); n > 0 && t.DryRun {
		w.Warnf("%s can be cleaned up: see them with vault list -detailed <mount>/tidy, "+
			"then run tidy with dry_run=false", plain.Count(n, "token"))
	}
	if n := len(t.Found(Changed)); n > 0 {
		w.Warnf("Keepit shows other rights, another expiry or another name for %s: "+
			"find out who changed that, and delete tokens/<id> to revoke such a token", plain.Count(n, "token"))
	}
	skipped := t.Found(Skipped)
	buffered := len(slices.DeleteFunc(slices.Clone(skipped), func(d *Discrepancy) bool { return d.inEmptyListing }))
	if n := len(skipped) - buffered; n > 0 {
		w.Warnf("tidy skipped %s in accounts that list no API token, as an empty account looks like a listing that "+
			"leaves out API tokens: delete tokens/<id> to revoke such a token, or wait for its lease to end",
			plain.Count(n, "token"))
	}
	if buffered > 0 {
		w.Warnf("safety_buffer skipped %s on which Keepit and the records disagree: "+
			"run tidy again later, or with a shorter safety_buffer", plain.Count(buffered, "token"))
	}
	if owed > 0 {
		w.Warnf("the sweep still has %s to find or delete, which tidy leaves to it: see status",
			plain.Count(owed, "token"))
	}
}
