package keepit

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/period"
)

func TestATokensLifeIsTheLeastOfItsLimits(t *testing.T) {
	now := time.Date(2027, time.January, 31, 12, 0, 0, 0, time.UTC)
	month, err := period.Parse("P1M")
	require.NoError(t, err)
	hour := period.Of(time.Hour)
	for name, c := range map[string]struct {
		role  store.Role
		asked wish
		want  life
	}{
		"the mount's maximum":     {want: life{span: mountMax}},
		"lifetime":                {role: store.Role{Lifetime: hour, MaxTTL: month}, want: life{span: time.Hour}},
		"max_ttl":                 {role: store.Role{Lifetime: month, MaxTTL: hour}, want: life{span: time.Hour}},
		"a month by the calendar": {role: store.Role{Lifetime: month}, want: life{span: 28 * 24 * time.Hour}},
		"whole seconds":           {role: store.Role{Lifetime: period.Of(10900 * time.Millisecond)}, want: life{span: 10 * time.Second}},
		"expires":                 {role: store.Role{Lifetime: month, Expires: now.Add(time.Hour)}, want: life{date: now.Add(time.Hour)}},
		"the request":             {role: store.Role{Expires: now.Add(2 * time.Hour)}, asked: wish{lifetime: hour}, want: life{span: time.Hour}},
		"a lifetime that could start late and pass expires": {
			role: store.Role{Lifetime: hour, Expires: now.Add(time.Hour + 20*time.Second)}, want: life{date: now.Add(time.Hour)},
		},
	} {
		g, err := narrow(&c.role, c.asked, setting{now: now, mountMax: mountMax, timeout: defaultTimeout}, new(problem.Warnings))
		require.NoError(t, err, name)
		require.Equal(t, c.want, g.life, name)
	}
}

func TestAShortMountMaximumIsRefusedLikeAnyOtherLimit(t *testing.T) {
	_, err := narrow(new(store.Role), wish{}, setting{now: time.Now(), mountMax: 9 * time.Second}, new(problem.Warnings))
	require.ErrorContains(t, err, "the mount's maximum: it leaves the token 9s")
}

func TestNoWishWidensARole(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := time.Unix(1_800_000_000, rapid.Int64Range(0, 1e9-1).Draw(t, "nanoseconds"))
		span := func(name string) time.Duration {
			return time.Duration(rapid.OneOf(rapid.Just[int64](0), rapid.Int64Range(1, 100), rapid.Int64Range(1, 1e7)).Draw(t, name)) * time.Second
		}
		date := func(name string) time.Time {
			if d := span(name); d > 0 {
				return now.Add(d).Truncate(time.Second)
			}
			return time.Time{}
		}
		r := store.Role{
			ACL: "Audit", AllowedACLs: []string{readerACL}, SingleUse: rapid.Bool().Draw(t, "singleuse"),
			Lifetime: period.Of(span("lifetime")), MaxTTL: period.Of(span("max_ttl")), TTL: period.Of(span("ttl")), Expires: date("expires"),
		}
		asked := wish{
			acl:       rapid.SampledFrom([]string{"", "audit", "read only support", "MasterAdmin"}).Draw(t, "acl"),
			singleUse: rapid.Ptr(rapid.Bool(), true).Draw(t, "asked singleuse"),
			lifetime:  period.Of(span("asked lifetime")), ttl: period.Of(span("asked ttl")), expires: date("asked expires"),
		}
		s := setting{now: now, mountMax: span("mount") + time.Second, timeout: defaultTimeout}
		g, err := narrow(&r, asked, s, new(problem.Warnings))
		if err != nil {
			return
		}
		require.Contains(t, r.ACLs(), g.acl)
		require.True(t, g.singleUse || !r.SingleUse)
		require.NotEqual(t, g.life.span == 0, g.life.date.IsZero(), "exactly one limit is sent")

		lasts := g.life.end(now).Sub(now)
		require.Greater(t, lasts, minLife-time.Second)
		for _, most := range []time.Duration{r.Lifetime.From(now), r.MaxTTL.From(now), asked.lifetime.From(now), s.mountMax} {
			require.True(t, most == 0 || lasts <= most)
		}
		for _, last := range []time.Time{r.Expires, asked.expires} {
			require.True(t, last.IsZero() || !g.life.end(now.Add(s.timeout)).After(last), "a slow Keepit could carry the token past a date")
		}

		ttl := leaseTTL(&r, asked.ttl, lasts-leaseMargin, func() time.Duration { return time.Hour }, now, new(problem.Warnings))
		require.Positive(t, ttl)
		for _, most := range []time.Duration{r.TTL.From(now), asked.ttl.From(now), lasts - leaseMargin} {
			require.True(t, most == 0 || ttl <= most)
		}
	})
}
