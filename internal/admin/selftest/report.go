package selftest

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

// Result is what one check found, and what follows from it. It names nobody.
type Result struct {
	Name    string
	Verdict probe.Verdict
	// Finding says what was seen, and Detail adds Keepit's replies to that.
	Finding     string
	Detail      string
	Consequence string
}

// Report is the result of every check, and the conclusion from them.
type Report struct {
	RootKind string
	ACL      string
	Results  map[string]Result
	conclusion

	// The rest says what the report is about, and is not for sharing.
	account   string
	key       connection.Key
	startedAt time.Time
}

// Account returns the account that was tested.
func (r *Report) Account() string { return r.account }

// StartedAt returns when the self-test began.
func (r *Report) StartedAt() time.Time { return r.startedAt }

// finding is a check's answer, whose cause and replies may still name someone.
type finding struct {
	check
	probe.Answer
	replies string
}

// findingsOf returns the findings of all trials, in the order of the checks.
func findingsOf(trials []*trial) (all []finding) {
	var late []probe.LateSignIn
	for _, t := range trials {
		all = append(all, t.findings...)
		late = append(late, t.LateSignIns...)
	}
	// Keepit may remember sign-ins only in a way that another series has met, such as past an expiry.
	for i, f := range all {
		if f.name == endsAtOnce && f.Verdict != probe.No && len(late) > 0 {
			all[i].Answer = probe.Answer{Verdict: probe.No, Detail: late[0].What + " went on working"}
		}
	}
	order := Checks()
	slices.SortFunc(all, func(a, b finding) int { return slices.Index(order, a.name) - slices.Index(order, b.name) })
	return all
}

func newReport(trials []*trial, w *problem.Warnings) *Report {
	private := privateWords{}
	for _, t := range trials {
		private.add(t.Secrets...)
	}
	first := trials[0]
	report := &Report{
		RootKind: first.Conn.Root.Kind.String(),
		ACL:      first.ACL,
		Results:  map[string]Result{},
		account:  first.Account,
		key:      first.Conn.Key(),
	}
	findings := findingsOf(trials)
	for _, f := range findings {
		report.Results[f.name] = f.result(private)
	}
	warnOf(findings, private, w)
	return report
}

// warnOf gives a warning for each check that failed, and one for all that could not tell for the same cause.
func warnOf(findings []finding, private privateWords, w *problem.Warnings) {
	var groups [][]finding
	for _, f := range findings {
		i := slices.IndexFunc(groups, func(group []finding) bool { return f.sharesCause(group[0]) })
		if i >= 0 {
			groups[i] = append(groups[i], f)
		} else if f.Verdict != probe.Yes {
			groups = append(groups, []finding{f})
		}
	}
	for _, group := range groups {
		first := group[0]
		if len(group) == 1 {
			result := first.result(private)
			w.Warnf("%s: %s: %s. %s", result.Name, result.Verdict, result.Detail, result.Consequence)
			continue
		}
		var names []string
		for _, f := range group {
			names = append(names, f.name)
		}
		first.Detail = first.Doubt
		w.Warnf("%d checks could not be made, as %s: %s",
			len(names), first.result(private).Finding, strings.Join(names, ", "))
	}
}

func (f finding) sharesCause(other finding) bool {
	switch {
	case f.Verdict != probe.CannotTell || other.Verdict != probe.CannotTell || f.Doubt != other.Doubt:
		return false
	case f.Cause == nil || other.Cause == nil:
		return f.Cause == nil && other.Cause == nil
	case keepitapi.IsRefusal(f.Cause) || keepitapi.IsRefusal(other.Cause):
		return f.Cause.Error() == other.Cause.Error()
	}
	// An outage, or a lack of time, is one cause whichever calls it hits.
	return true
}

func (f finding) result(private privateWords) Result {
	result := Result{Name: f.name, Verdict: f.Verdict, Finding: f.Detail, Consequence: f.consequence()}
	if f.Cause != nil {
		result.Finding += ": " + private.hide(f.Cause.Error())
	}
	result.Detail = result.Finding
	// A cause that has a status has already quoted Keepit.
	if f.replies != "" && !strings.Contains(result.Detail, ": HTTP ") {
		result.Detail += " (" + private.hide(f.replies) + ")"
	}
	return result
}

func (f finding) consequence() string {
	switch f.Verdict {
	case probe.Yes:
		return "None."
	case probe.No:
		return f.ifFailed
	default:
		return "If it does not hold: " + f.ifFailed
	}
}

// Verdict is the worst of any check.
func (r *Report) Verdict() probe.Verdict {
	for _, verdict := range []probe.Verdict{probe.No, probe.CannotTell} {
		if len(r.With(verdict)) > 0 {
			return verdict
		}
	}
	return probe.Yes
}

// Summary is the report in one line.
func (r *Report) Summary() string {
	return fmt.Sprintf("%d of %d checks passed, %d failed, %d could not tell",
		len(r.With(probe.Yes)), len(r.Results), len(r.With(probe.No)), len(r.With(probe.CannotTell)))
}

// With returns the names of the checks that have this verdict, in their order.
func (r *Report) With(verdict probe.Verdict) []string {
	return slices.DeleteFunc(Checks(), func(name string) bool { return r.Results[name].Verdict != verdict })
}

// Conclusion is the report in a few lines: the outcome, the features that are limited, and the next step.
func (r *Report) Conclusion() string {
	if r.Outcome == "" {
		return "A read-only run cannot tell whether tokens are issued as their role says, and end."
	}
	lines := []string{fmt.Sprintf("%s: %s", r.Outcome, r.Reason)}
	if r.Outcome == Limited {
		lines = append(lines, r.features(probe.No, "These do not work:")...)
		lines = append(lines, r.features(probe.CannotTell, "These could not be checked:")...)
	}
	return strings.Join(append(lines, "Next step: "+r.NextStep), "\n")
}

// features returns a heading and a line for each feature whose worst check has this verdict, or nothing if none has.
func (r *Report) features(verdict probe.Verdict, heading string) []string {
	var features []string
	checksOf := map[string][]string{}
	hasFailed := map[string]bool{}
	for _, c := range allChecks() {
		found := r.Results[c.name].Verdict
		hasFailed[c.feature] = hasFailed[c.feature] || found == probe.No
		if found != verdict {
			continue
		}
		if checksOf[c.feature] == nil {
			features = append(features, c.feature)
		}
		checksOf[c.feature] = append(checksOf[c.feature], c.name)
	}
	var lines []string
	for _, feature := range features {
		if verdict == probe.No || !hasFailed[feature] {
			lines = append(lines, fmt.Sprintf("  - %s (%s)", feature, strings.Join(checksOf[feature], ", ")))
		}
	}
	if len(lines) == 0 {
		return nil
	}
	return append([]string{heading}, lines...)
}
