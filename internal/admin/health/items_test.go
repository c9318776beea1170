package health

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/issuing"
)

func healthy() *Report {
	return &Report{Config: store.Config{Host: "https://keepit.test", AccountID: "own"}, Keepit: contactOf(nil)}
}

func TestEachFaultIsOneRowWithItsGradeAndRemedy(t *testing.T) {
	now := time.Now()
	earlier := now.Add(-time.Minute)
	static := func(s rotation.Status) func(*Report) {
		return func(r *Report) { r.Statics = map[string]rotation.Status{"siem": s} }
	}
	refusal := issuing.Refusal{Role: "reader", Account: "own", Cause: "no rights", At: earlier, WholeMount: true}
	unusable := selftestFacts{account: "own", at: earlier, unusable: true, reason: "Why.", nextStep: "Do."}

	for name, c := range map[string]struct {
		edit   func(*Report)
		grade  Grade
		advice string
	}{
		"nothing":    {func(*Report) {}, OK, ""},
		"no config":  {func(r *Report) { *r = Report{} }, Failing, "config: the mount is not configured"},
		"no storage": {func(r *Report) { *r = Report{storageErr: errors.New("sealed")} }, Failing, "storage: sealed"},
		"a copy":     {func(r *Report) { r.siteErr = errors.New("a copy") }, Failing, "site: a copy"},

		"an outage": {
			func(r *Report) { r.Keepit = contactOf(errors.New("refused")) }, Failing, "check host and the network",
		},
		"a held-back sign-in": {
			func(r *Report) { r.Keepit = contactOf(keepitapi.SignInHeldBack("wait")) }, Failing, "at Keepit: wait",
		},
		"a full rate_limit": {func(r *Report) { r.Keepit = Contact{state: notAsked} }, Warning, "raise rate_limit"},
		"no answer yet":     {func(r *Report) { r.Keepit = Contact{state: stillWaiting} }, Warning, "slow or down"},

		"a failed rotation": {func(r *Report) { r.Root.Err = "no" }, Failing, "root: no; write to config/rotate-root"},
		"a root that ends":  {func(r *Report) { r.Config.Root.ExpiresAt = now.Add(time.Hour) }, Warning, "expires at"},
		"a small skew":      {func(r *Report) { r.Skew = keepitapi.Skew{Least: time.Second, Most: 2 * time.Second} }, OK, ""},
		"a large skew": {
			func(r *Report) { r.Skew = keepitapi.Skew{Least: time.Minute, Most: time.Minute} }, Warning, "1m0s ahead",
		},

		"unchecked tokens":    {func(r *Report) { r.Unchecked, r.readBackInDoubt = 2, true }, Warning, "2 tokens"},
		"checked again since": {func(r *Report) { r.Unchecked = 2 }, OK, ""},
		"a wider token":       {func(r *Report) { r.wider = "too wide" }, Warning, "too wide; run tidy"},

		"owed deletions":    {func(r *Report) { r.Tokens.Owed = 3 }, OK, ""},
		"a failing sweep":   {func(r *Report) { r.Tokens.Owed, r.SweepErr = 3, "down" }, Failing, "3 tokens"},
		"nothing left owed": {func(r *Report) { r.SweepErr = "down" }, OK, ""},
		"a lost account":    {func(r *Report) { r.Tokens.OutOfReach = 2 }, Warning, "2 revoked tokens could not be deleted"},
		"damaged records":   {func(r *Report) { r.Tokens.Unreadable = 1 }, Warning, "1 record cannot be read"},

		"a static token that lasts": {static(rotation.Status{ExpiresAt: now.AddDate(1, 0, 0)}), OK, ""},
		"one that ends soon":        {static(rotation.Status{ExpiresAt: now.Add(time.Hour)}), Warning, "expires at"},
		"one that has ended":        {static(rotation.Status{ExpiresAt: earlier, Err: "x"}), Failing, "expired at"},
		"one that cannot rotate":    {static(rotation.Status{Err: "no"}), Failing, "siem: no; write to rotate-role"},

		"refused creates": {
			func(r *Report) { r.issuing.refusals = []issuing.Refusal{refusal, refusal} }, Failing, "failed: no rights",
		},
		"one refused customer": {
			func(r *Report) { r.issuing.refusals = []issuing.Refusal{{Role: "reader", Account: "ann"}} },
			Warning, "the role reader issues no token in account ann",
		},
		"a refusal and a later good self-test": {func(r *Report) {
			r.issuing = issuingFacts{refusals: []issuing.Refusal{refusal}, selftest: selftestFacts{account: "own", at: now}}
		}, OK, ""},
		"an unusable self-test": {func(r *Report) { r.issuing.selftest = unusable }, Failing, "unusable. Why. Do."},
		"a token since then":    {func(r *Report) { r.issuing = issuingFacts{selftest: unusable, lastIssue: now} }, OK, ""},
		"an unusable customer": {func(r *Report) {
			r.issuing.selftest = unusable
			r.issuing.selftest.account = "ann"
		}, Warning, "account ann unusable"},
	} {
		t.Run(name, func(t *testing.T) {
			r := healthy()
			c.edit(r)
			require.Equal(t, c.grade, r.Verdict(), r.Advice())
			if c.grade == OK {
				require.Empty(t, r.Advice())
				return
			}
			require.Len(t, r.Advice(), 1)
			require.Contains(t, r.Advice()[0], c.advice)
		})
	}
}

func TestManyFaultsAreCountedAndDoNotHideTheWorst(t *testing.T) {
	r := healthy()
	r.Tokens.Live = map[string]int{"a": 2, "b": 1}
	r.Statics = map[string]rotation.Status{"last": {Err: "no"}}
	for i := range 25 {
		r.issuing.refusals = append(r.issuing.refusals, issuing.Refusal{Role: "a", Account: fmt.Sprint(i)})
	}
	require.Equal(t, "1 failing, 25 warnings; 3 live tokens, 1 static role", r.Summary())
	require.Len(t, r.Advice(), maxAdvice+1)
	require.Contains(t, r.Advice()[0], "static-roles/last")
	require.Contains(t, r.Advice()[maxAdvice], "6 more")
}
