package tokens

import (
	"cmp"
	"fmt"
	"slices"

	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

// maxLeftOut bounds the warnings about accounts that Keepit refused to list.
const maxLeftOut = 10

// TidyReport is where Keepit and the ledger disagree.
type TidyReport struct {
	DryRun bool
	// Accounts were compared, Refused could not be listed, and there was no time for those Left.
	Accounts, Refused, Left []string
	// ResumeAfter is the last id before the first that is left.
	ResumeAfter string
	// Orphans have the mount's marker and no record, Gone have a record and no
	// token, and Changed differ from their record. Skipped would be one of those,
	// but are inside the safety buffer.
	Orphans, Gone, Changed, Skipped []*Discrepancy

	unfinished error
	owed       int
}

// Discrepancy is one token on which Keepit and the ledger disagree.
type Discrepancy struct {
	ID, Role, Username, Account string
	// Kind is orphaned, gone, changed or skipped.
	Kind, Detail string
	Cleaned      bool
	tooNew       bool
}

// gather adds up the reports of single accounts.
func (t *TidyReport) gather(accounts []string, parts []*TidyReport, failures []error, w *problem.Warnings) {
	for i, part := range parts {
		switch {
		case part != nil:
			t.Accounts, t.unfinished = append(t.Accounts, accounts[i]), cmp.Or(t.unfinished, part.unfinished)
			t.Orphans, t.Gone = append(t.Orphans, part.Orphans...), append(t.Gone, part.Gone...)
			t.Changed, t.Skipped = append(t.Changed, part.Changed...), append(t.Skipped, part.Skipped...)
		case isFinal(failures[i]):
			if t.Refused = append(t.Refused, accounts[i]); len(t.Refused) <= maxLeftOut {
				w.Warnf("account %s is left out: %s", accounts[i], failures[i])
			}
		default:
			t.Left = append(t.Left, accounts[i])
		}
		if len(t.Left) == 0 {
			t.ResumeAfter = accounts[i]
		}
	}
	if len(t.Left) == 0 {
		t.ResumeAfter = ""
	}
	for kind, found := range map[string][]*Discrepancy{"orphaned": t.Orphans, "gone": t.Gone, "changed": t.Changed, "skipped": t.Skipped} {
		for _, d := range found {
			d.Kind = kind
		}
		slices.SortFunc(found, func(a, b *Discrepancy) int { return cmp.Compare(a.ID, b.ID) })
	}
	if t.unfinished != nil {
		w.Warnf("not everything was cleaned up, so run tidy again: %s", t.unfinished)
	}
}

// Cleaned counts the orphans that were deleted and the records that were dropped.
func (t *TidyReport) Cleaned() (n int) {
	for _, d := range slices.Concat(t.Orphans, t.Gone) {
		if d.Cleaned {
			n++
		}
	}
	return n
}

// Verdict is the report in one word.
func (t *TidyReport) Verdict() string {
	switch {
	case len(t.Orphans)+len(t.Gone) > t.Cleaned() || len(t.Changed) > 0:
		return "attention"
	case len(t.Left)+len(t.Refused)+len(t.Skipped) > 0:
		return "incomplete"
	case t.Cleaned() > 0:
		return "cleaned"
	}
	return "clean"
}

// Summary is the report in one line.
func (t *TidyReport) Summary() string {
	return fmt.Sprintf("%s compared: %d orphaned, %d gone, %d changed, %d skipped; %d cleaned up",
		plain.Count(len(t.Accounts), "account"), len(t.Orphans), len(t.Gone), len(t.Changed), len(t.Skipped), t.Cleaned())
}

// Advice says what to do about the report.
func (t *TidyReport) Advice() (lines []string) {
	if n := len(t.Orphans) + len(t.Gone); n > 0 && t.DryRun {
		lines = append(lines, fmt.Sprintf("%s can be cleaned up: see them with vault list -detailed <mount>/tidy, then run tidy with dry_run=false", plain.Count(n, "token")))
	}
	if n := len(t.Changed); n > 0 {
		lines = append(lines, fmt.Sprintf("Keepit shows other rights or another expiry for %s: find out who changed that, and delete tokens/<id> to end one", plain.Count(n, "token")))
	}
	if n := len(t.Skipped); n > 0 {
		lines = append(lines, fmt.Sprintf("safety_buffer skipped %s on which Keepit and the records disagree: run tidy again later, or with a shorter one", plain.Count(n, "token")))
	}
	if t.owed > 0 {
		lines = append(lines, fmt.Sprintf("the sweep still has %s to find or delete, which tidy leaves to it: see status", plain.Count(t.owed, "token")))
	}
	return lines
}
