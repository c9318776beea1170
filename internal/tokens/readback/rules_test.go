package readback

import (
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestWhatBecomesOfATokenUnderEachMode(t *testing.T) {
	const out, warned, refused = "goes out", "warned", "refused"
	token := &keepitapi.ListedToken{}
	doubt := evidence.Finding{Token: token, Unknown: "no acls"}
	for name, c := range map[string]struct {
		found evidence.Finding
		last  result
		// under enforce, strict and warn
		want [3]string
	}{
		"as asked":                {evidence.Finding{Token: token}, untold, [3]string{out, out, out}},
		"as asked, after a login": {evidence.Finding{Token: token}, primary, [3]string{out, out, out}},
		"shorter":                 {evidence.Finding{Token: token, Shorter: "by a minute"}, untold, [3]string{out, out, out}},
		"wider":                   {evidence.Finding{Token: token, Wider: "its acl"}, passed, [3]string{refused, refused, warned}},
		"a login":                 {evidence.Finding{Token: &keepitapi.ListedToken{Primary: true}, Wider: "a login"}, passed, [3]string{refused, refused, refused}},
		"in doubt":                {doubt, passed, [3]string{warned, refused, warned}},
		"in doubt, after a wider": {doubt, wider, [3]string{refused, refused, warned}},
		"in doubt, after a login": {doubt, primary, [3]string{refused, refused, refused}},
		"with no measure":         {evidence.Finding{Token: token, Unmeasured: "no rights"}, untold, [3]string{out, refused, out}},
		"listed as ended":         {evidence.Finding{Verdict: evidence.Gone}, untold, [3]string{refused, refused, refused}},
	} {
		for i, mode := range []store.ReadBack{store.Enforce, store.Strict, store.Warn} {
			var w problem.Warnings
			got := out
			if judge(weigh(c.found, mode == store.Strict), c.last, mode, &w) != nil {
				got = refused
			} else if len(w) > 0 {
				got = warned
			}
			require.Equal(t, c.want[i], got, "%s under %s", name, mode)
		}
	}
}

func TestOnlyATokenThatIsWhollyAsAskedVouchesForOthers(t *testing.T) {
	for want, found := range map[result]evidence.Finding{
		passed: {}, untold: {Unknown: "x", Shorter: "y"}, shorter: {Shorter: "y"}, wider: {Wider: "z", Unknown: "x"},
	} {
		require.Equal(t, want, resultOf(found))
	}
}
