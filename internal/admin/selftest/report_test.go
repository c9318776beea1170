package selftest

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/rotation/probe"
)

func TestOnlyPlainWordsThatNameNothingAreKept(t *testing.T) {
	private := privateWords{}
	private.add("Payroll & Pensions (Oslo)", "siem", "hunter", "Entra ID")
	for text, want := range map[string]string{
		"delete: HTTP 200 Successfully deleted access token.; whoami: HTTP 401": "delete: HTTP 200 Successfully deleted access token.; whoami: HTTP 401",
		`INTERNAL_SERVER_ERROR Keepit's sign-in isn't "G/Tokens" for 1m30s`:     `INTERNAL_SERVER_ERROR Keepit's sign-in isn't "G/Tokens" for 1m30s`,
		`no access to "payroll &amp; PENSIONS (oslo)".`:                         "no access to * * * *",
		"token 'SIEM', password hunter!":                                        "token * password *",
		"from ann@example.com at 10.1.2.3 or [fe80::1] via dk-co.keepit.com":    "from * at * or * via *",
		"accounts 5t1sbe-s6zsgx-rtutxq and abcdef-ghijkl-mnopqr":                "accounts * and *",
		"name AbCdEfGhIjKlMnOpQrStUvWx or Ab%2Bc or <aname>x</aname>":           "name * or * or *",
		"the id of Entra ID":    "the id of * *",
		"cut short in Payro...": "cut short in *",
	} {
		require.Equal(t, want, private.hide(text))
	}
}

func TestAResultHasItsConsequenceAndKeepitsWordsOnce(t *testing.T) {
	c, heard := check{name: "n", ifFailed: "Bad."}, "list: HTTP 403 No"
	type words struct{ detail, consequence string }
	for want, answer := range map[words]probe.Answer{
		{"so (" + heard + ")", "None."}:    {Verdict: probe.Yes, Detail: "so"},
		{"not so (" + heard + ")", "Bad."}: {Verdict: probe.No, Detail: "not so"},
		{"why: at Keepit: HTTP 502 *", "If it does not hold: Bad."}: {
			Detail: "why", Cause: errors.New("at Keepit: HTTP 502 a@b.example"),
		},
	} {
		got := finding{c, answer, heard}.result(nil)
		require.Equal(t, want, words{got.Detail, got.Consequence})
		require.Equal(t, answer.Verdict, got.Verdict)
	}
}

func TestTheVerdictIsTheWorstResult(t *testing.T) {
	report := &Report{Results: map[string]Result{}}
	for _, name := range Checks() {
		report.Results[name] = Result{Verdict: probe.Yes}
	}
	for i, result := range []probe.Verdict{probe.Yes, probe.CannotTell, probe.No} {
		report.Results[Checks()[i]] = Result{Verdict: result}
		require.Equal(t, result, report.Verdict())
	}
}
