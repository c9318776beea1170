package route

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAWholeNumberMayHaveAPointOrAnExponent(t *testing.T) {
	for _, typed := range []json.Number{"1500", "1500.0", "1.5e3", "15E2"} {
		n, err := Count.parse(typed, nil)
		require.NoError(t, err, typed)
		require.Equal(t, 1500, n)
	}
	for _, typed := range []json.Number{"1500.5", "1e300", "1e999", "-1.0"} {
		_, err := Count.parse(typed, nil)
		require.ErrorContains(t, err, "whole number", typed)
	}
}

func TestAListFromAFileMayHaveOneItemALine(t *testing.T) {
	for _, typed := range []string{"a-1,b-2", "a-1\nb-2\n", "\ufeffa-1\r\n\r\nb-2\r\n", "a-1,\nb-2"} {
		ids, err := AccountList.parse(typed, nil)
		require.NoError(t, err, typed)
		require.Equal(t, []string{"a-1", "b-2"}, ids)
	}
}
