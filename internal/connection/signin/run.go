package signin

import (
	"maps"
	"slices"
	"time"
)

const (
	// mostWrong is how many wrong passwords in a row Keepit sees before tries are minutes apart.
	mostWrong = 3
	// lastTryWait is how long the last of those tries is kept, so that it outlasts a moment of false rejections.
	lastTryWait = 15 * time.Second
	// Further tries are this far apart. The longer wait still lets a mount recover within five minutes.
	shortWait = 2 * time.Minute
	longWait  = 4 * time.Minute
)

// run is the wrong passwords that Keepit has seen for a name since the last right
// one. Only a rejection makes a password wrong: any other failure leaves a run as it is.
// A change never alters the slices or the map in place, so a copy can be read without a lock.
type run struct {
	Rejections
	// rejected has the password that was tried longest ago first.
	rejected []string
	// likely is the password that worked last, or that Keepit has acknowledged since.
	likely string
	// admittedAt has the last time that an operator gave a password, or Keepit acknowledged it.
	admittedAt map[string]time.Time
	// owed are the admitted passwords that have not had their try yet.
	owed []string
	// unsure is set by a call that Keepit denied without saying why. The next sign-in tells.
	unsure bool
}

// Rejections are those that Keepit has given a name since it last accepted a password.
type Rejections struct {
	Count       int
	First, Last time.Time
	// Cause is the error of the last one.
	Cause error
}

// notBefore returns when a password may be tried, which is one of so many candidates.
func (r run) notBefore(password string, candidates int) time.Time {
	_, wasAdmitted := r.admittedAt[password]
	switch {
	case r.Count < mostWrong-1, slices.Contains(r.owed, password):
		return time.Time{}
	case r.Count < mostWrong:
		return r.Last.Add(lastTryWait)
	case r.Count == mostWrong, wasAdmitted, r.isUntried(password), candidates > 1:
		// Two candidates take turns, and the right one must not wait longer than a single one would.
		return r.Last.Add(shortWait)
	}
	return r.Last.Add(longWait)
}

func (r run) isUntried(password string) bool { return !slices.Contains(r.rejected, password) }

// likeliestFirst puts the likely password first, then those that were not rejected, then the one rejected longest ago.
func (r run) likeliestFirst(passwords []string) []string {
	rank := func(password string) int {
		if password == r.likely {
			return -2
		}
		return slices.Index(r.rejected, password)
	}
	return slices.SortedStableFunc(slices.Values(passwords), func(a, b string) int { return rank(a) - rank(b) })
}

// trusted returns the one of passwords that may sign a call without a sign-in first, or "".
func (r *run) trusted(passwords []string) string {
	if r.Count > 0 || r.unsure {
		return ""
	}
	if len(passwords) == 1 {
		r.likely = passwords[0]
	}
	if !slices.Contains(passwords, r.likely) {
		return ""
	}
	if len(r.owed) > 0 {
		r.owed = without(r.owed, r.likely) // The call is its try.
	}
	return r.likely
}

// admit owes a password one try, however many were wrong before it. One that
// comes again within shortWait is part of a loop, and is owed no second try.
func (r *run) admit(password string, now time.Time) {
	recent := map[string]time.Time{}
	maps.Copy(recent, r.admittedAt)
	maps.DeleteFunc(recent, func(_ string, at time.Time) bool { return now.Sub(at) >= shortWait })
	if _, isRepeat := recent[password]; !isRepeat {
		r.owed = append(without(r.owed, password), password)
	}
	recent[password] = now
	r.admittedAt = recent
}

// expect puts a password first that Keepit has just acknowledged.
func (r *run) expect(password string) {
	r.likely = password
	r.rejected = without(r.rejected, password)
}

func (r *run) accept(password string) { *r = run{likely: password} }

// reject counts so many sign-ins with a password as wrong.
func (r *run) reject(password string, signIns int, cause error, now time.Time) {
	if r.Count == 0 {
		r.First = now
	}
	r.Count += signIns
	if r.unsure {
		r.Count += 2 // So the denied call and the sign-in after it had a wrong password too.
		r.unsure = false
	}
	r.Last = now
	r.Cause = cause
	r.rejected = append(without(r.rejected, password), password)
	r.owed = without(r.owed, password)
	r.likely = ""
}

// rejectCall is reject for a call that was signed with a trusted password. Calls
// that were in flight beside it add nothing, nor does one that a rotation overtook.
func (r *run) rejectCall(password string, signIns int, cause error, now time.Time) {
	if r.Count == 0 && password == r.likely {
		r.unsure = false
		r.reject(password, signIns, cause, now)
	}
}

// doubtCall has the next call sign in first, after a denial that may have been a rejection.
func (r *run) doubtCall(password string) {
	r.unsure = r.unsure || (r.Count == 0 && password == r.likely)
}

func without(passwords []string, one string) []string {
	return slices.DeleteFunc(slices.Clone(passwords), func(p string) bool { return p == one })
}
