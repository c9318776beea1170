package route

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzSuggest(f *testing.F) {
	f.Add("forse")
	f.Add("max-ttl")
	f.Fuzz(func(t *testing.T, typed string) {
		advice := suggest(typed, []string{"acl", "allowed_acls", "force", "max_ttl", "ttl"})
		advice = strings.TrimPrefix(advice, findForeignField(bare(typed)).otherwise+"; ")
		require.Contains(t, []string{
			`did you mean "acl"?`, `did you mean "allowed_acls"?`, `did you mean "max_ttl"?`, `did you mean "ttl"?`,
			"the fields are acl, allowed_acls, force, max_ttl, ttl",
		}, advice)
	})
}
