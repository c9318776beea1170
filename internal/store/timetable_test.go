package store

import (
	"flag"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"vault-plugin-secrets-keepit/internal/base/text/period"
)

func TestAPeriodNeverDriftsHoweverLateEachRunIs(t *testing.T) {
	require.NoError(t, flag.Set("rapid.seed", "20261221"))
	rapid.Check(t, func(t *rapid.T) {
		start := time.Date(2026, 1, 1, 0, 0, 7, 0, time.UTC)
		every := time.Duration(rapid.IntRange(1, 10_000).Draw(t, "minutes")) * time.Minute
		table, last := Timetable{RotationPeriod: period.Of(every)}, start
		for _, late := range rapid.SliceOfN(rapid.IntRange(0, 200_000), 1, 20).Draw(t, "seconds late") {
			now := table.Due(last, last).Add(time.Duration(late) * time.Second)
			table.Rotated(last, now)
			last = now
			due := table.Due(last, now)
			require.Zero(t, due.Sub(start)%every)
			require.WithinRange(t, due, now.Add(time.Nanosecond), now.Add(every))
		}
	})
}
