package grant

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	mountMax       = 768 * time.Hour
	defaultTimeout = 30 * time.Second
	readerACL      = "ReadOnlySupport"
)

func TestATokensLifeIsTheLeastOfItsLimits(t *testing.T) {
	now := time.Date(2027, time.January, 31, 12, 0, 0, 0, time.UTC)
	month, err := period.Parse("P1M")
	require.NoError(t, err)
	hour := period.Of(time.Hour)
	for name, c := range map[string]struct {
		role  store.Role
		asked Request
		want  Life
	}{
		"the mount's maximum":     {want: Life{Span: mountMax}},
		"lifetime":                {role: store.Role{Lifetime: hour, MaxTTL: month}, want: Life{Span: time.Hour}},
		"max_ttl":                 {role: store.Role{Lifetime: month, MaxTTL: hour}, want: Life{Span: time.Hour}},
		"a month by the calendar": {role: store.Role{Lifetime: month}, want: Life{Span: 28 * 24 * time.Hour}},
		"whole seconds":           {role: store.Role{Lifetime: period.Of(10900 * time.Millisecond)}, want: Life{Span: 10 * time.Second}},
		"expires":                 {role: store.Role{Lifetime: month, Expires: now.Add(time.Hour)}, want: Life{Date: now.Add(time.Hour)}},
		"the request":             {role: store.Role{Expires: now.Add(2 * time.Hour)}, asked: Request{Lifetime: hour}, want: Life{Span: time.Hour}},
		"a lifetime that could start late and pass expires": {
			role: store.Role{Lifetime: hour, Expires: now.Add(time.Hour + 20*time.Second)}, want: Life{Date: now.Add(time.Hour)},
		},
	} {
		g, err := Narrow(&c.role, c.asked, Setting{Now: now, MountMax: mountMax, Timeout: defaultTimeout}, new(problem.Warnings))
		require.NoError(t, err, name)
		require.Equal(t, c.want, g.Life, name)
	}
}

func TestAShortMountMaximumIsRefusedLikeAnyOtherLimit(t *testing.T) {
	_, err := Narrow(new(store.Role), Request{}, Setting{Now: time.Now(), MountMax: 9 * time.Second}, new(problem.Warnings))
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
		asked := Request{
			ACL:       rapid.SampledFrom([]string{"", "audit", "read only support", "MasterAdmin"}).Draw(t, "acl"),
			SingleUse: rapid.Ptr(rapid.Bool(), true).Draw(t, "asked singleuse"),
			Lifetime:  period.Of(span("asked lifetime")), TTL: period.Of(span("asked ttl")), Expires: date("asked expires"),
		}
		s := Setting{Now: now, MountMax: span("mount") + time.Second, Timeout: defaultTimeout}
		g, err := Narrow(&r, asked, s, new(problem.Warnings))
		if err != nil {
			return
		}
		require.Contains(t, r.ACLs(), g.ACL)
		require.True(t, g.SingleUse || !r.SingleUse)
		require.NotEqual(t, g.Life.Span == 0, g.Life.Date.IsZero(), "exactly one limit is sent")

		lasts := g.Life.End(now).Sub(now)
		require.Greater(t, lasts, MinLife-time.Second)
		for _, most := range []time.Duration{r.Lifetime.From(now), r.MaxTTL.From(now), asked.Lifetime.From(now), s.MountMax} {
			require.True(t, most == 0 || lasts <= most)
		}
		for _, last := range []time.Time{r.Expires, asked.Expires} {
			require.True(t, last.IsZero() || !g.Life.End(now.Add(s.Timeout)).After(last), "a slow Keepit could carry the token past a date")
		}

		ttl := LeaseTTL(&r, asked.TTL, lasts-LeaseMargin, func() time.Duration { return time.Hour }, now, new(problem.Warnings))
		require.Positive(t, ttl)
		for _, most := range []time.Duration{r.TTL.From(now), asked.TTL.From(now), lasts - LeaseMargin} {
			require.True(t, most == 0 || ttl <= most)
		}
	})
}
