// Package probe asks Keepit, on throwaway tokens, what its documents leave open.
// Each question has one probe, which rotation and the self-test share. A doubt
// is never a yes, and only what was seen to happen is remembered for long.
//
// Keepit may remember a good sign-in, so a repeated one never proves that a token
// still exists. That takes a password that has never signed in, or a new listing.
package probe

import "time"

// Verdict is Yes where Keepit behaves as the engine would like it to.
type Verdict int

// The verdicts.
const (
	CannotTell Verdict = iota
	Yes
	No
)

// String is the verdict as a self-test reports it.
func (v Verdict) String() string { return [...]string{"unknown", "pass", "fail"}[v] }

// Answer is what a probe found.
type Answer struct {
	Verdict Verdict
	Detail  string
	// Cause is the error that ended the probe, if one did. It may quote Keepit. A Prober adds it to Detail.
	Cause error
	// Refused is set for a No that rests on Keepit refusing a call. Any other No was seen to happen.
	Refused bool
	// Doubt is why the verdict is CannotTell, in words that do not depend on the question.
	Doubt string

	// at is when the answer was found. It is zero while there is no answer.
	at time.Time
}

// isFirm reports whether the answer was seen to happen, and so may be remembered for long.
func (a Answer) isFirm() bool { return a.Verdict != CannotTell && !a.Refused }
