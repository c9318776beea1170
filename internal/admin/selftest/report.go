package selftest

import (
	"fmt"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

// Result is what one check found, and what follows from it. It names nobody.
type Result struct {
	Name        string
	Verdict     probe.Verdict
	Detail      string
	Consequence string
}

// Report is the result of every check.
type Report struct {
	RootKind string
	ACL      string
	Results  map[string]Result
}

// finding is a check's answer, whose cause and replies may still name someone.
type finding struct {
	check
	probe.Answer
	replies string
}

func newReport(rootKind, acl string, trials []*trial, w *problem.Warnings) *Report {
	private := privateWords{}
	for _, t := range trials {
		private.add(t.Secrets...)
	}
	report := &Report{RootKind: rootKind, ACL: acl, Results: map[string]Result{}}
	for _, t := range trials {
		for _, f := range t.findings {
			result := f.result(private)
			report.Results[result.Name] = result
			if result.Verdict != probe.Yes {
				w.Warnf("%s: %s: %s. %s", result.Name, result.Verdict, result.Detail, result.Consequence)
			}
		}
	}
	return report
}

func (f finding) result(private privateWords) Result {
	result := Result{Name: f.name, Verdict: f.Verdict, Detail: f.Detail, Consequence: f.consequence()}
	if f.Cause != nil {
		result.Detail += ": " + private.hide(f.Cause.Error())
	}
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
