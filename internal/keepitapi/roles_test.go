package keepitapi

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRightsAreComparedOneMethodAtATime(t *testing.T) {
	role := ParseRights("GO/Devices:P/Restore")
	require.Empty(t, ParseRights(" P/Restore : G/Devices:O/Devices:").Beyond(role))
	require.Equal(t, []string{"D/Devices", "G/Restore"}, ParseRights("GD/Devices:G/Restore").Beyond(role))
	for _, unknown := range []string{"", "MasterAdmin", "G/Devices:X/Other", "g/Devices", "G/", "0x1f"} {
		require.Nil(t, ParseRights(unknown), unknown)
	}
}

func FuzzRights(f *testing.F) {
	f.Add("GO/Devices:P/Restore", "GODHPU/Devices")
	f.Fuzz(func(t *testing.T, a, b string) {
		first, second := ParseRights(a), ParseRights(b)
		if first == nil || second == nil {
			return
		}
		both := ParseRights(a + ":" + b)
		require.Empty(t, first.Beyond(both))
		require.Equal(t, second.Beyond(first), both.Beyond(first))
	})
}
