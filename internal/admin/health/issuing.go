package health

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/tokens/issuing"
)

// issuingFacts are what the mount has seen of whether it can issue tokens. No token is made to find out.
type issuingFacts struct {
	refusals []issuing.Refusal
	// selftest is the last that showed whether tokens work. It is zero if there is none for these credentials.
	selftest selftestFacts
	// lastIssue is when a token last went out in the account of that self-test.
	lastIssue time.Time
}

type selftestFacts struct {
	account  string
	at       time.Time
	unusable bool
	reason   string
	nextStep string
}

func (c *Checker) issuingFacts(ctx context.Context, conn *connection.Conn) issuingFacts {
	facts := issuingFacts{refusals: c.issuer.Refusals(ctx, conn)}
	if last := c.selftests.LastConclusive(conn); last != nil {
		facts.selftest = selftestFacts{
			account:  last.Account(),
			at:       last.StartedAt(),
			unusable: last.Outcome == selftest.Unusable,
			reason:   last.Reason,
			nextStep: last.NextStep,
		}
		facts.lastIssue = c.issuer.LastIssueIn(last.Account())
	}
	return facts
}

// items returns a row for each lasting reason why tokens are not issued, and none if all is well.
func (f issuingFacts) items(ownAccount string) (items []*Item) {
	isFailing := false
	for _, r := range f.refusals {
		workedSince := !f.selftest.unusable && f.selftest.account == r.Account && f.selftest.at.After(r.At)
		switch {
		case r.WholeMount && workedSince:
		case !r.WholeMount:
			items = append(items, item("issuing/"+r.Role+"/"+r.Account, Warning,
				"the role %s issues no token in account %s: %s", r.Role, r.Account, r.Cause))
		case !isFailing:
			isFailing = true
			items = append(items, item("issuing", Failing,
				"no token can be issued; the last request, for the role %s at %s, failed: %s",
				r.Role, instant.Format(r.At), r.Cause))
		}
	}

	last := f.selftest
	switch {
	case !last.unusable || f.lastIssue.After(last.at):
	case last.account == ownAccount:
		items = append(items, item("selftest", Failing,
			"the self-test at %s found the mount unusable. %s %s", instant.Format(last.at), last.reason, last.nextStep))
	default:
		items = append(items, item("selftest", Warning, "the self-test at %s found account %s unusable. %s %s",
			instant.Format(last.at), last.account, last.reason, last.nextStep))
	}
	return items
}
