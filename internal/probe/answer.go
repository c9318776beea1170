package probe

import (
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// doubtMemory is how long a refusal or a doubt spares Keepit the same question.
const doubtMemory = time.Minute

// Verdict is yes where Keepit is as the engine would like it.
type Verdict int

// The verdicts.
const (
	CannotTell Verdict = iota
	Yes
	No
)

// Answer is what a probe found.
type Answer struct {
	Verdict Verdict
	Detail  string
	// Cause, if there is one, may have Keepit's words. A Prober adds it to Detail.
	Cause error
	// Refused is a no that Keepit only said. Any other was seen to happen.
	Refused bool

	at time.Time
}

// Holds is a yes.
func Holds(format string, args ...any) Answer {
	return Answer{Verdict: Yes, Detail: fmt.Sprintf(format, args...)}
}

// Broken is a no that was seen to happen.
func Broken(format string, args ...any) Answer {
	return Answer{Verdict: No, Detail: fmt.Sprintf(format, args...)}
}

// Doubt is neither. cause may be nil.
func Doubt(why string, cause error) Answer { return Answer{Detail: why, Cause: cause} }

// Failed takes a refusal as a no. An outage says nothing of the account.
func Failed(what string, err error) Answer {
	if keepitapi.IsRefusal(err) {
		return Answer{Verdict: No, Detail: what, Cause: err, Refused: true}
	}
	return Doubt("a call failed", err)
}

// Seen is the answer that a sign-in gives, unless it failed.
func Seen(holds bool, err error, ifSo, ifNot string) Answer {
	switch {
	case err != nil:
		return Doubt("a sign-in failed", err)
	case !holds:
		return Broken("%s", ifNot)
	}
	return Holds("%s", ifSo)
}

func (a Answer) isFirm() bool { return a.Verdict != CannotTell && !a.Refused }

// failure is the cause of a doubt that trying again may well remove.
func (a Answer) failure() error {
	if a.Verdict != CannotTell || keepitapi.IsRefusal(a.Cause) {
		return nil
	}
	return a.Cause
}

func (a Answer) stillServes(q Question) bool {
	age := time.Since(a.at)
	return age < doubtMemory || (a.isFirm() && age < q.memory)
}
