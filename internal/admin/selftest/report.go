package selftest

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

// maxReplies bounds the different replies that a check reports.
const maxReplies = 6

// Outcome is what one check found, and what follows from it.
type Outcome struct {
	Name                string
	Result              probe.Verdict
	Detail, Consequence string
}

// Report is the outcome of every check.
type Report struct {
	RootKind, ACL string
	Outcomes      map[string]Outcome
}

// finding is an outcome whose cause and words may still name someone.
type finding struct {
	check
	probe.Answer
	words string
}

func newReport(rootKind, acl string, trials []*trial, w *problem.Warnings) *Report {
	report, private := &Report{rootKind, acl, map[string]Outcome{}}, privateWords{}
	for _, s := range trials {
		private.add(s.Secrets...)
	}
	for _, s := range trials {
		for _, f := range s.found {
			o := f.outcome(private)
			if report.Outcomes[o.Name] = o; o.Result != probe.Yes {
				w.Warnf("%s: %s: %s. %s", o.Name, o.Result, o.Detail, o.Consequence)
			}
		}
	}
	return report
}

func (f finding) outcome(private privateWords) Outcome {
	o := Outcome{f.name, f.Verdict, f.Detail, [...]string{probe.CannotTell: "If it does not hold: " + f.ifFailed, probe.Yes: "None.", probe.No: f.ifFailed}[f.Verdict]}
	if f.Cause != nil {
		o.Detail += ": " + private.hide(f.Cause.Error())
	}
	if f.words != "" && !strings.Contains(o.Detail, ": HTTP ") {
		o.Detail += " (" + private.hide(f.words) + ")"
	}
	return o
}

// plainWord is a word or a small number, with its punctuation. An address, an
// id, and a name or password that Keepit made, have no such shape.
var plainWord = regexp.MustCompile(`^["'(]?(\d{1,3}(?:m\d+)?s?|[A-Za-z][A-Za-z_]{0,21}(?:['/-][A-Za-z]{1,12})?)["')]?[.,:;!?]?[;)]?$`)

// privateWords are those of the names and passwords that are known.
type privateWords map[string]bool

// folded ignores letter case, but not in a short word: "Entra ID" must not hide every "id".
func folded(word string) string {
	if len(word) <= 2 {
		return word
	}
	return strings.ToLower(word)
}

func (p privateWords) add(names ...string) {
	for _, name := range names {
		for word := range strings.FieldsSeq(name) {
			if m := plainWord.FindStringSubmatch(word); m != nil {
				p[folded(m[1])] = true
			}
		}
	}
}

// hide keeps only plain words that are no part of a known name, as Keepit may
// also repeat what the self-test has never seen.
func (p privateWords) hide(text string) string {
	words := strings.Fields(text)
	for i, word := range words {
		if m := plainWord.FindStringSubmatch(word); m == nil || p[folded(m[1])] {
			words[i] = "*"
		}
	}
	return strings.Join(words, " ")
}

// Verdict is the worst result of any check.
func (r *Report) Verdict() probe.Verdict {
	for _, result := range []probe.Verdict{probe.No, probe.CannotTell} {
		if len(r.With(result)) > 0 {
			return result
		}
	}
	return probe.Yes
}

// Summary is the report in one line.
func (r *Report) Summary() string {
	return fmt.Sprintf("%d of %d checks passed, %d failed, %d could not tell", len(r.With(probe.Yes)), len(r.Outcomes), len(r.With(probe.No)), len(r.With(probe.CannotTell)))
}

// With returns the names of the checks with that result, in their order.
func (r *Report) With(result probe.Verdict) []string {
	return slices.DeleteFunc(Checks(), func(name string) bool { return r.Outcomes[name].Result != result })
}

// Checks returns the names of all checks.
func Checks() (names []string) {
	for _, c := range slices.Concat(opening, slices.Concat(later...)) {
		names = append(names, c.name)
	}
	return names
}
