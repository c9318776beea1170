package mint

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestALeaseEndsByTheEarlierClockAndARecordByTheLater(t *testing.T) {
	date := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	ahead, behind := keepitapi.Skew{Least: 29 * time.Second, Most: 30 * time.Second}, keepitapi.Skew{Least: -30 * time.Second, Most: -29 * time.Second}
	for name, c := range map[string]struct {
		skew          keepitapi.Skew
		byDate        bool
		lease, record time.Duration
	}{
		"the clocks agree":     {byDate: true},
		"Keepit's is ahead":    {ahead, true, -30 * time.Second, 0},
		"Keepit's is behind":   {behind, true, 0, 30 * time.Second},
		"a span needs neither": {skew: ahead},
	} {
		r := store.Record{ByDate: c.byDate, ExpiresAt: date, EndedBy: date}
		allowForSkew(c.skew, &r)
		require.Equal(t, []time.Time{date.Add(c.lease), date.Add(c.record)}, []time.Time{r.ExpiresAt, r.EndedBy}, name)
	}
}

func TestACreateHasTheMarkerFirstAndOneLimit(t *testing.T) {
	m := marker.Marker{Issuer: "aaaaaaaa", TokenID: "bbbbbbbbbbbbbb"}
	for want, life := range map[keepitapi.NewToken]grant.Life{
		{Descr: m.String() + " for us", ACL: "Audit", Lifetime: "PT36H"}:               {Span: 36 * time.Hour},
		{Descr: m.String() + " for us", ACL: "Audit", Expires: "2030-01-01T00:00:00Z"}: {Date: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)},
	} {
		require.Equal(t, want, Order{Grant: grant.Grant{ACL: "Audit", Life: life}, Descr: "for us"}.body(m))
	}
}
