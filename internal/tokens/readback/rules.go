package readback

import (
	"cmp"
	"errors"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

// The reasons why a token is not handed out.
var (
	ErrWider     = errors.New("wider than its role")
	ErrUnchecked = errors.New("could not be read back")
)

// result is what the last read-back showed of a profile.
type result int

const (
	untold  result = iota
	passed         // the token was as asked for
	shorter        // each token needs its own read-back, to shorten its lease
	ended          // Keepit listed the new token as over
	wider
	primary
)

// weigh has a finding say all that is in doubt. Under strict, that includes
// rights in effect for which Keepit gives nothing to compare them with.
func weigh(found evidence.Finding, strict bool) evidence.Finding {
	if strict {
		found.Unknown = cmp.Or(found.Unknown, found.Unmeasured)
	}
	return found
}

func resultOf(found evidence.Finding) result {
	switch {
	case found.Verdict == evidence.Gone:
		return ended
	case found.Token != nil && found.Token.Primary:
		return primary
	case found.Wider != "":
		return wider
	case found.Unknown != "":
		return untold
	case found.Shorter != "":
		return shorter
	}
	return passed
}

// isTooWide reports whether a result stops a token under a mode.
func isTooWide(r result, mode store.ReadBack) bool {
	return r == primary || (r == wider && mode != store.Warn)
}

// judge decides whether a token goes out. last is what is remembered of its profile.
func judge(found evidence.Finding, last result, mode store.ReadBack, w *problem.Warnings) error {
	own := resultOf(found)
	switch {
	case own == ended:
		// No lease may outlive its token, whatever read_back says.
		return problem.Upstreamf("Keepit lists the token that it has just made as already ended, " +
			"so it is deleted and not handed out; give the role a longer life, or run selftest")
	case isTooWide(own, mode):
		return problem.Upstreamf("Keepit made a token %w, so it is deleted and not handed out: %s; run selftest",
			ErrWider, found.Wider)
	case own == wider:
		w.Warnf("the token seems wider than its role, and goes out only because read_back is warn: %s", found.Wider)
		return nil
	case own != untold:
		return nil
	case isTooWide(last, mode):
		return problem.Upstreamf("the last token of this kind was wider than its role, "+
			"and this one %w, so it is deleted: %s", ErrUnchecked, found.Unknown)
	case mode == store.Strict:
		return problem.Upstreamf("the token %w and read_back is strict, "+
			"so it is deleted and not handed out: %s; run selftest", ErrUnchecked, found.Unknown)
	}
	w.Warnf("the token could not be read back to check its acl and expiry: %s", found.Unknown)
	return nil
}
