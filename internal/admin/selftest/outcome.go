package selftest

import (
	"net/http"
	"slices"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/store"
)

// Outcome says whether the engine works on an account.
type Outcome string

// The outcomes. A read-only run has none.
const (
	// Ready is an account on which every check passed.
	Ready Outcome = "ready"
	// Limited is one on which leased tokens are issued as their role says, and end.
	Limited Outcome = "limited"
	// Unusable is one on which they are not.
	Unusable Outcome = "unusable"
)

// conclusion is what follows from all the checks together.
type conclusion struct {
	Outcome Outcome
	// Reason is one sentence that explains the outcome, and NextStep one that says what to do.
	Reason   string
	NextStep string
	// Inconclusive is set if calls failed that the run could not do without. That may have passed since.
	Inconclusive bool

	// onlyUnderStrict is set if the outcome is Unusable because of read_back=strict.
	onlyUnderStrict bool
}

// facts are all that a conclusion depends on.
type facts struct {
	answers  map[string]probe.Answer
	readBack store.ReadBack
	// inSubaccount is set if the account that was tested is not the root's own, and hasSubaccounts if it has any.
	inSubaccount   bool
	hasSubaccounts bool
	rootIsLogin    bool
	// lifeIsMislisted is set if the read-back refuses a new token as the listing shows it.
	lifeIsMislisted bool
}

func factsOf(trials []*trial) facts {
	first := trials[0]
	f := facts{
		answers:         map[string]probe.Answer{},
		readBack:        first.Conn.ReadBack,
		inSubaccount:    first.rootAccount != "" && first.Account != first.rootAccount,
		hasSubaccounts:  first.subaccounts > 0,
		rootIsLogin:     first.Conn.Root.Kind == store.RootLogin,
		lifeIsMislisted: first.lifeIsMislisted,
	}
	for _, found := range findingsOf(trials) {
		f.answers[found.name] = found.Answer
	}
	return f
}

func (f facts) passed(name string) bool { return f.answers[name].Verdict == probe.Yes }

func (f facts) failed(name string) bool { return f.answers[name].Verdict == probe.No }

// interruption returns the failure that kept a check from an answer, or nil.
func (f facts) interruption(name string) error {
	if answer := f.answers[name]; answer.Verdict == probe.CannotTell {
		return answer.Cause
	}
	return nil
}

func (f facts) anyInterrupted(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return f.interruption(name) != nil })
}

// conclude fails if the outcome hangs on calls that the engine did not get to make.
func conclude(f facts) (conclusion, error) {
	if c, ok := f.unusable(); ok {
		return c, nil
	}
	needed := []string{deletion}
	if !f.passed(createGenerated) && !f.passed(createAssigned) {
		needed = []string{createGenerated, createAssigned}
	}
	if f.readBack == store.Strict {
		needed = append(needed, aclApplied)
	}
	for _, name := range needed {
		if cause := f.interruption(name); cause != nil {
			return f.inconclusive(cause)
		}
	}

	c := conclusion{Outcome: Ready, Reason: "Everything works.", NextStep: f.nextStepIfUsable()}
	for name := range f.answers {
		if !f.passed(name) {
			c.Outcome = Limited
			c.Reason = "Leased tokens are issued as their role says, and end."
		}
	}
	if !f.passed(aclApplied) || !f.passed(accountApplied) || !f.passed(deletion) || !f.passed(lifetimeApplied) {
		c.Reason = "Leased tokens are issued and, as far as could be checked, are as their role says and end."
	}
	return c, nil
}

// unusable returns the first reason why leased tokens are not issued as their role says, or do not end.
func (f facts) unusable() (c conclusion, ok bool) {
	const askKeepit = "Do not use the engine on this account yet, and send this report to Keepit's support"
	acl := f.answers[aclApplied]
	switch {
	case f.failed(createGenerated) && f.failed(createAssigned):
		c.Reason = "Keepit creates no working token for this root credential."
		c.NextStep = f.nextStepWithoutTokens()
	case f.failed(accountApplied):
		c.Reason = "A token signs in to another account than the one that it was made in."
		c.NextStep = "Give each customer a mount of its own, with a root credential from that customer's account."
	case f.failed(aclApplied):
		c.Reason = "Keepit makes tokens that are wider than their role."
		c.NextStep = askKeepit + " to ask why a new token does not get just the acl that was asked for."
	case f.failed(lifetimeApplied):
		c.Reason = "Keepit ignores a token's lifetime, so tokens never expire by themselves."
		c.NextStep = askKeepit + " to ask why a token's lifetime is ignored."
	case f.lifeIsMislisted:
		c.Reason = "Keepit lists a new token with another end than was asked for, so the engine refuses to hand it out."
		c.NextStep = askKeepit + " to ask why the listing does not show a token's lifetime."
	case f.failed(deletion):
		c.Reason = "Keepit does not delete tokens, so no lease can be revoked."
		c.NextStep = askKeepit + " to ask how an API token can be deleted."
	case f.readBack == store.Strict && acl.Verdict == probe.CannotTell && acl.Cause == nil && acl.Doubt != rootsOwnACL:
		c.Reason = "Keepit's listing cannot confirm a token's rights, so read_back=strict refuses every token."
		c.NextStep = "Set read_back=enforce in the config, which hands such tokens out with a warning."
		c.onlyUnderStrict = true
	default:
		return c, false
	}
	c.Outcome = Unusable
	return c, true
}

func (f facts) nextStepWithoutTokens() string {
	switch cause := f.answers[createGenerated].Cause; {
	case cause == nil:
		return "Check in Keepit whether MFA, SSO or trusted IP addresses keep a new API token from signing in."
	case keepitapi.Says(cause, "primary credentials") && !f.rootIsLogin:
		return "Use a Keepit login as the root credential, as this account lets only a login create tokens."
	case f.inSubaccount:
		return "Check that the root credential may create tokens in this subaccount, or use one from that account."
	case keepitapi.HasStatus(cause, http.StatusBadRequest):
		return "Read Keepit's reason under create_generated, and try another acl or ask Keepit's support about it."
	case f.rootIsLogin:
		return "Use a root credential whose Keepit role may create tokens, such as MasterAdmin."
	}
	return "Use a root credential whose Keepit role may create tokens, such as MasterAdmin, or else a login."
}

// inconclusive is for a self-test in which a call that decides the outcome failed or was not made.
func (f facts) inconclusive(cause error) (conclusion, error) {
	// A call that was not made may have followed one that shows why.
	for _, name := range Checks() {
		if earlier := f.interruption(name); keepitapi.IsNotAsked(cause) && keepitapi.IsOutage(earlier) {
			cause = earlier
		}
	}
	c := conclusion{Outcome: Unusable, Inconclusive: true}
	switch {
	case keepitapi.IsRejection(cause), keepitapi.IsHeldBack(cause):
		c.Reason = "Keepit rejected a sign-in, so the checks could not be made."
		c.NextStep = "Check that the root credential still works, and run the test again."
	case keepitapi.IsNotAsked(cause):
		return conclusion{}, problem.Limitedf("the self-test did not get to ask Keepit enough in its %s, "+
			"which says nothing of the account; run it again when Keepit is quicker or rate_limit leaves more room",
			budget)
	default:
		c.Reason = "A call failed, so the checks could not show whether tokens are issued and end."
		c.NextStep = "Run the test again once the failure that it reports has passed."
	}
	return c, nil
}

// nextStepIfUsable returns the most useful thing to do on an account where tokens work.
func (f facts) nextStepIfUsable() string {
	const writeRole = "Write a role and read a token from it"
	readBackWorks := f.passed(aclApplied) && f.passed(probe.ListsExpires.Name)
	switch {
	case f.failed(createGenerated):
		return "Set credential_mode=assigned in every role, as Keepit makes no credentials of its own here."
	case f.interruption(aclApplied) != nil || f.interruption(lifetimeApplied) != nil:
		return "Run the test again when Keepit answers well, as checks that matter could not be made."
	case f.answers[aclApplied].Doubt == rootsOwnACL:
		return "Run the test again with an acl that is lower than the root credential's."
	case !f.passed(aclApplied):
		return "Check a token's rights in Keepit before you rely on its acl, and do not set read_back=strict."
	case f.hasSubaccounts && !f.inSubaccount && readBackWorks && f.readBack != store.Strict:
		return "Set read_back=strict in the mount's config, as the read-back works here, " +
			"and test one subaccount before you issue tokens in any."
	case readBackWorks && f.readBack != store.Strict:
		return "Set read_back=strict in the mount's config, as the read-back works here."
	case f.failed(probe.ListsExpires.Name):
		return writeRole + ", with a lifetime and not an expires."
	}
	return writeRole + "."
}
