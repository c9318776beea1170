package signin

import (
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

const (
	mostWrong = 3
	// The wait for a further try of a rejected password doubles between these.
	shortestWait, longestWait = 2 * time.Minute, 15 * time.Minute
	// A new password is tried again after lagPause, and after twice that.
	lagPause = 4 * time.Second
)

// run is the wrong passwords that Keepit has seen for a name since the last right one.
type run struct {
	wrong int
	at    time.Time
	cause error
	// rejected has the password that was tried longest ago first.
	rejected []string
	// likely worked last, or Keepit has acknowledged it since.
	likely, admitted string
}

// notBefore returns when a password may be tried. The last of the three tries
// is kept for one that Keepit has not rejected.
func (r run) notBefore(password string) time.Time {
	switch untried := !slices.Contains(r.rejected, password); {
	case r.wrong < mostWrong-1, untried && (r.wrong < mostWrong || password == r.admitted):
		return time.Time{}
	case untried:
		return r.at.Add(shortestWait)
	}
	return r.at.Add(min(shortestWait<<min(max(r.wrong-mostWrong, 0), 3), longestWait))
}

func (r run) likeliestFirst(passwords []string) []string {
	rank := func(password string) int {
		if password == r.likely {
			return -2
		}
		return slices.Index(r.rejected, password)
	}
	return slices.SortedStableFunc(slices.Values(passwords), func(a, b string) int { return rank(a) - rank(b) })
}

// trusted returns the one of passwords that needs no sign-in first, or "".
func (r *run) trusted(passwords []string) string {
	if r.wrong == 0 && len(passwords) == 1 {
		r.likely = passwords[0]
	}
	if r.wrong > 0 || !slices.Contains(passwords, r.likely) {
		return ""
	}
	return r.likely
}

func (r *run) expect(password string) { r.likely, r.rejected = password, without(r.rejected, password) }

func (r *run) tried(password string, err error, now time.Time) {
	switch {
	case err == nil:
		*r = run{likely: password}
	case keepitapi.IsRejection(err):
		*r = run{wrong: r.wrong + 1, at: now, cause: err, rejected: append(without(r.rejected, password), password)}
	case r.wrong > 0 && keepitapi.MayHaveActed(err):
		r.wrong, r.at = r.wrong+1, now // Keepit may have seen one more.
	}
}

// callRejected counts a call, and the sign-in by which the client told its rejection
// from a refusal. Calls that were in flight beside it add nothing.
func (r *run) callRejected(password string, err error, now time.Time) {
	if r.wrong == 0 && password == r.likely {
		*r = run{wrong: 2, at: now, cause: err}
	}
}

func without(passwords []string, one string) []string {
	return slices.DeleteFunc(slices.Clone(passwords), func(p string) bool { return p == one })
}
