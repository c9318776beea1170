package main

import (
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheOperatorsPaceForTheCollectorWins(t *testing.T) {
	for _, c := range []struct {
		gogc, limit string
		percent     int
	}{{"", "", 40}, {"100", "", 100}, {"", "1GiB", 100}} {
		t.Setenv("GOGC", c.gogc)
		t.Setenv("GOMEMLIMIT", c.limit)
		before := debug.SetGCPercent(100)
		require.Equal(t, c.percent == 40, paceCollector() != nil)
		require.Equal(t, c.percent, debug.SetGCPercent(before))
	}
}
