package rotation

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
	"unique"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	day   = 24 * time.Hour
	never = time.Duration(1<<63 - 1)
)

// in is a time from now, which stands still in a synctest bubble.
func in(d time.Duration) time.Time {
	if d == never {
		return time.Time{}
	}
	return time.Now().Add(d)
}

// expiringRoot was made ten days ago, lives for thirty, and rotates every sixty.
func expiringRoot(edit func(*store.Config)) *store.Config {
	c := &store.Config{WrittenAt: in(-10 * day)}
	c.Password = "a"
	c.RotationPeriod = period.Of(60 * day)
	c.Root = store.RootFacts{CreatedAt: in(-10 * day), ExpiresAt: in(20 * day), CheckedAt: in(-time.Hour)}
	edit(c)
	return c
}

func TestWhenTheRootIsDueAndWhatIsSaidOfItsExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for name, c := range map[string]struct {
			edit    func(*store.Config)
			due     time.Duration
			warning string
		}{
			"two thirds into its life": {func(*store.Config) {}, 10 * day, ""},
			"by a shorter period":      {func(c *store.Config) { c.RotationPeriod = period.Of(12 * day) }, 2 * day, ""},
			"without an expiry":        {func(c *store.Config) { c.Root.ExpiresAt = time.Time{} }, 50 * day, ""},
			"with no known creation":   {func(c *store.Config) { c.Root.CreatedAt = time.Time{} }, 10 * day, ""},
			"unrenewable":              {func(c *store.Config) { c.Root.Unrenewable = true }, 50 * day, "cannot renew it"},
			"a login":                  {func(c *store.Config) { c.Root.Kind = store.RootLogin }, 10 * day, "cannot renew it"},
			"ending with its owner":    {func(c *store.Config) { c.Root.EndsWithOwner = true }, 50 * day, "the user that owns"},
			"paused":                   {func(c *store.Config) { c.Paused = true }, never, "nothing will renew it"},
			"only on request":          {func(c *store.Config) { c.Timetable = store.Timetable{} }, never, "nothing will renew it"},
		} {
			cfg := expiringRoot(c.edit)
			require.WithinDuration(t, in(c.due), nextRootRotation(cfg), 0, name)
			var warnings problem.Warnings
			WarnOfExpiry(cfg, &warnings)
			if c.warning == "" {
				require.Empty(t, warnings, name)
			} else {
				require.Len(t, warnings, 1, name)
				require.Contains(t, warnings[0], c.warning, name)
			}
		}
	})
}

func TestTheRootIsCheckedMoreOftenAsItsExpiryNears(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for left, every := range map[time.Duration]time.Duration{
			20 * day: day, 4 * day: day, 3 * time.Hour: time.Hour, 6 * time.Minute: 5 * time.Minute,
		} {
			for _, late := range []time.Duration{0, time.Second} {
				cfg := expiringRoot(func(c *store.Config) {
					c.Root.ExpiresAt = in(left)
					c.Root.CheckedAt = in(-every - late)
				})
				require.Equal(t, late > 0, needsCheck(cfg), "%s left", left)
				cfg.Timetable = store.Timetable{}
				require.False(t, needsCheck(cfg), "nobody has asked for it")
			}
		}
	})
}

func TestHowLongAStaticPasswordMayBeKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for name, c := range map[string]struct {
			edit func(*store.StaticRole)
			ttl  time.Duration
		}{
			"until it is due":     {func(*store.StaticRole) {}, 40 * time.Minute},
			"until it expires":    {func(r *store.StaticRole) { r.ExpiresAt = in(time.Minute) }, time.Minute},
			"never for no time":   {func(r *store.StaticRole) { r.ExpiresAt = in(time.Millisecond) }, time.Second},
			"overdue":             {func(r *store.StaticRole) { r.LastRotation = in(-day) }, 10 * time.Second},
			"paused":              {func(r *store.StaticRole) { r.Paused = true }, 5 * time.Minute},
			"only on request":     {func(r *store.StaticRole) { r.Timetable = store.Timetable{} }, 5 * time.Minute},
			"with one unfinished": {func(r *store.StaticRole) { r.Pending = "b" }, 10 * time.Second},
		} {
			r := &store.StaticRole{ManagedPassword: store.ManagedPassword{Password: "a", LastRotation: in(-20 * time.Minute)}}
			r.RotationPeriod = period.Of(time.Hour)
			c.edit(r)
			require.Equal(t, c.ttl, TTLOfStatic(r), name)
		}
	})
}

func TestASuccessorGetsTheLifeThatTheRootWasGiven(t *testing.T) {
	created := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	for name, c := range map[string]struct {
		root     keepitapi.ListedToken
		lifetime string
		span     time.Duration
		ruledOut bool
	}{
		"no limit":              {},
		"a lifetime":            {root: keepitapi.ListedToken{Created: created}, lifetime: "PT48H", span: 2 * day},
		"an expires":            {root: keepitapi.ListedToken{Created: created, Expires: created.Add(day)}, span: day},
		"the earlier of both":   {root: keepitapi.ListedToken{Created: created, Expires: created.Add(day)}, lifetime: "PT48H", span: day},
		"no time of creation":   {root: keepitapi.ListedToken{Expires: created}, ruledOut: true},
		"an unreadable expires": {root: keepitapi.ListedToken{Created: created, OddExpires: true}, ruledOut: true},
	} {
		c.root.Lifetime = unique.Make(c.lifetime)
		life, err := rootLife(&c.root)
		require.Equal(t, c.ruledOut, isRuledOut(err), name)
		require.Equal(t, c.span, life.Span, name)
	}
}

func TestASuccessorMayHaveNoMoreRightsThanTheRoot(t *testing.T) {
	for eacls, isWider := range map[[2]string]bool{
		{"GP/Tokens", "GP/Tokens"}: false, {"GP/Tokens", "G/Tokens"}: false, {"", "GP/Tokens"}: false, {"GP/Tokens", ""}: false,
		{"GP/Tokens", "GDP/Tokens"}: true, {"GP/Tokens", "GP/Tokens:G/Sso"}: true,
	} {
		root := &keepitapi.ListedToken{EACL: unique.Make(eacls[0])}
		successor := &keepitapi.ListedToken{EACL: unique.Make(eacls[1])}
		require.Equal(t, isWider, addedRights(root, successor) != "", eacls)
	}
}

func TestWhichTokensAStaticRoleMayHold(t *testing.T) {
	created := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	ofAMount := marker.Marker{Issuer: "aaaaaaaa", TokenID: marker.NewTokenID()}.String()
	for name, c := range map[string]struct {
		token   keepitapi.ListedToken
		acl     string
		allowed []string
		refusal string
	}{
		"the same token":            {token: keepitapi.ListedToken{Created: created}, acl: "Audit", allowed: []string{"Audit"}},
		"the same with another acl": {token: keepitapi.ListedToken{Created: created}, acl: "SsoAdmin"},
		"a newer one with its acl":  {token: keepitapi.ListedToken{Created: created.Add(day)}, acl: "Audit"},
		"a newer one with another":  {token: keepitapi.ListedToken{Created: created.Add(day)}, acl: "SsoAdmin", refusal: "newer token"},
		"a login":                   {token: keepitapi.ListedToken{Primary: true}, acl: "Audit", refusal: "login"},
		"one that a mount made":     {token: keepitapi.ListedToken{DescrStart: ofAMount}, acl: "Audit", refusal: "Vault mount"},
		"an acl outside the list":   {acl: "Audit", allowed: []string{"SsoAdmin"}, refusal: "allowed_static_acls"},
		"a hidden acl, with a list": {allowed: []string{"Audit"}, refusal: "allowed_static_acls"},
	} {
		c.token.ACL = unique.Make(c.acl)
		role := &store.StaticRole{ACL: "Audit", CreatedAt: created}
		err := checkStaticToken(&store.Config{AllowedStaticACLs: c.allowed}, role, &c.token)
		if c.refusal == "" {
			require.NoError(t, err, name)
		} else {
			require.ErrorContains(t, err, c.refusal, name)
		}
	}
}

func TestAFailureCountsForAsLongAsItsCauseMayLast(t *testing.T) {
	passing, lasting := keepitapi.GaveUp("list tokens"), errors.New("the policy is gone")
	before, answered, newCredentials := contact{successes: 1}, contact{successes: 2}, contact{credentialsAt: 1}
	for name, c := range map[string]struct {
		err           error
		atFailure     contact
		now           contact
		isRetried     bool
		age           time.Duration
		counts, waits bool
	}{
		"Keepit is still away":         {passing, before, before, true, 0, true, true},
		"Keepit is back":               {passing, before, answered, true, 0, false, false},
		"Keepit answered other calls":  {passing, answered, contact{successes: 3}, true, 0, true, true},
		"passing, and nothing is due":  {passing, before, before, false, 0, false, true},
		"lasting, and Keepit answers":  {lasting, before, answered, true, day, true, false},
		"lasting, and nothing is due":  {lasting, before, answered, false, 0, true, true},
		"the same, long ago":           {lasting, before, answered, false, 11 * time.Minute, false, false},
		"lasting, and new credentials": {lasting, before, newCredentials, true, 0, false, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			var f failures
			require.Equal(t, 1, f.add(c.err, attempt{began: time.Now(), contact: before}, c.atFailure))
			time.Sleep(c.age)
			require.Equal(t, c.counts, f.present(c.now, c.isRetried).Count > 0, name)
			require.Equal(t, c.waits, f.isBackingOff(c.now), name)
		})
	}
}
