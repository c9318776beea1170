package route

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// FuzzList requires a list to take back what it shows, and to read the same with commas or as JSON.
func FuzzList(f *testing.F) {
	for _, seed := range []string{"Audit", " Microsoft 365, Entra ID ,", "\ufeffa-1,*\r\n", ",,", "a,\x00", "a, \ufeff\ufeff b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		for _, list := range []Codec[[]string]{ACLList, ConnectorList, AccountList} {
			names, err := list.parse(typed, nil)
			asJSON, jsonErr := list.parse(boxed(strings.Split(strings.ReplaceAll(strings.TrimSpace(typed), "\n", ","), ",")), nil)
			require.Equal(t, err, jsonErr)
			require.Equal(t, names, asJSON)

			again, err := list.parse(list.show(names), nil)
			require.NoError(t, err)
			require.Equal(t, names, again)
			require.NotContains(t, names, "")
		}
	})
}
