package keepitapi

import (
	"flag"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestTheSkewAlwaysHoldsTheTrueOffset(t *testing.T) {
	require.NoError(t, flag.Set("rapid.seed", "20261221"))
	rapid.Check(t, func(t *rapid.T) {
		upTo := func(name string, from, to int) time.Duration {
			return time.Duration(rapid.IntRange(from, to).Draw(t, name)) * time.Millisecond
		}
		client, offset, now := Client{transport: &Transport{}}, upTo("offset", -100_000, 100_000), time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
		for range 10 {
			sent := now.Add(upTo("pause", 0, 400_000))
			answered := sent.Add(upTo("way there", 0, 2000))
			now = answered.Add(upTo("way back", 0, 2000))
			client.transport.clock.note(answered.Add(offset).Format(http.TimeFormat), sent, now)
			client.transport.clock.note("not a date", sent, now)
			if skew := client.Skew(); skew != (Skew{}) {
				require.True(t, skew.Least <= offset && offset <= skew.Most, "%+v", skew)
			} else {
				require.LessOrEqual(t, offset.Abs(), 5*time.Second)
			}
		}
	})
}
