package readback

import (
	"cmp"
	"errors"

	"vault-plugin-secrets-keepit/internal/evidence"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// The reasons why a token is not handed out.
var (
	ErrWider     = errors.New("wider than its role")
	ErrUnchecked = errors.New("could not be read back")
)

// result is what the last read-back showed of a kind of token.
type result int

const (
	untold  result = iota
	passed         // it was as asked for
	shorter        // each token needs its own, to shorten its lease
	wider
	primary
)

// weigh has a finding say all that is in doubt. Under strict, that includes rights which Keepit gives no measure for.
func weigh(found evidence.Finding, strict bool) evidence.Finding {
	if found.Token == nil {
		found.Unknown = "Keepit lists it as ended"
	} else if strict {
		found.Unknown = cmp.Or(found.Unknown, found.Unmeasured)
	}
	return found
}

func resultOf(found evidence.Finding) result {
	switch {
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

// judge decides whether a token goes out. last is what is remembered of its kind.
func judge(found evidence.Finding, last result, mode store.ReadBack, w *problem.Warnings) error {
	refused := func(r result) bool { return r == primary || (r == wider && mode != store.Warn) }
	switch own := resultOf(found); {
	case refused(own):
		return problem.Upstreamf("Keepit made a token %w, so it is deleted and not handed out: %s; run selftest", ErrWider, found.Wider)
	case own == wider:
		w.Warnf("the token seems wider than its role, and goes out only because read_back is warn: %s", found.Wider)
	case own != untold:
	case refused(last):
		return problem.Upstreamf("the last token of this kind was wider than its role, and this one %w, so it is deleted: %s", ErrUnchecked, found.Unknown)
	case mode == store.Strict:
		return problem.Upstreamf("the token %w and read_back is strict, so it is deleted and not handed out: %s; run selftest", ErrUnchecked, found.Unknown)
	default:
		w.Warnf("the token could not be read back to check its acl and expiry: %s", found.Unknown)
	}
	return nil
}
