package evidence

import (
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"
	"unique"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

const issuer, id = "aaaaaaaa", "bbbbbbbbbbbbbb"

type edit func(*keepitapi.ListedToken)

// listed is the entry of a token that was made at issued, as it was asked for.
func listed(issued time.Time, edits ...edit) *keepitapi.ListedToken {
	t := &keepitapi.ListedToken{
		Name: "ours", DescrStart: "vault:" + issuer + ":" + id + " ro", Created: issued,
		ACL: unique.Make("Audit"), EACL: unique.Make("G/Audit"), Lifetime: unique.Make("PT1H"),
	}
	for _, e := range edits {
		e(t)
	}
	return t
}

func named(name string) edit { return func(t *keepitapi.ListedToken) { t.Name = name } }

func living(span string) edit {
	return func(t *keepitapi.ListedToken) { t.Lifetime = unique.Make(span) }
}

func later(d time.Duration) edit {
	return func(t *keepitapi.ListedToken) { t.Created = t.Created.Add(d) }
}

func unmarked(t *keepitapi.ListedToken) { t.DescrStart = "something else" }

func login(t *keepitapi.ListedToken) { t.Primary = true }

func lookOf(root string, tokens ...*keepitapi.ListedToken) *TimedListing {
	list := &keepitapi.Listing{Tokens: map[string]*keepitapi.ListedToken{}, ShowsACL: true}
	for _, t := range tokens {
		list.Tokens[t.Name], list.ShowsSecondary = t, list.ShowsSecondary || !t.Primary
	}
	return NewTimedListing(list, time.Now(), root)
}

func TestWhatAListingProves(t *testing.T) {
	other, person := []edit{named("other"), unmarked}, []edit{named("person"), unmarked, login}
	for name, c := range map[string]struct {
		age    time.Duration
		root   string
		lost   bool
		tokens [][]edit
		want   Verdict
		says   string
	}{
		"as asked":                             {tokens: [][]edit{{}}, want: AsAsked},
		"with another description":             {tokens: [][]edit{{unmarked}}, want: AsAsked},
		"renamed":                              {tokens: [][]edit{{named("new")}}, want: Changed, says: `renamed to "new"`},
		"renamed, and made endless":            {tokens: [][]edit{{named("new"), living("")}}, want: Changed, says: "no expiry"},
		"renamed, by a clock that is off":      {tokens: [][]edit{{named("new"), later(20 * time.Second)}}, want: Changed, says: "renamed"},
		"renamed, beside a copy":               {tokens: [][]edit{{named("a"), later(time.Second)}, {named("b")}}, want: Changed, says: `"b"`},
		"as asked, beside a copy":              {tokens: [][]edit{{named("copy"), later(-time.Second)}, {}}, want: AsAsked},
		"longer":                               {tokens: [][]edit{{living("PT2H")}}, want: Changed, says: "it ends at"},
		"a login":                              {tokens: [][]edit{{login}}, want: Changed, says: "primary"},
		"listed, and expired":                  {age: 2 * time.Hour, tokens: [][]edit{{}}, want: Gone},
		"missing":                              {tokens: [][]edit{other}, want: Gone},
		"missing, with a late copy":            {tokens: [][]edit{{named("copy"), later(2 * time.Minute)}}, want: Gone},
		"missing, with an early, odd copy":     {tokens: [][]edit{{named("copy"), later(5 * time.Second), living("")}}, want: Gone},
		"missing, with an older copy":          {tokens: [][]edit{{named("copy"), later(-15 * time.Minute)}}, want: Gone},
		"missing, with a just older, odd copy": {tokens: [][]edit{{named("copy"), later(-5 * time.Second), living("")}}, want: Gone},
		"missing, with a login's copy":         {tokens: [][]edit{{named("copy"), login}, other}, want: Gone},
		"renamed, beside an older copy":        {tokens: [][]edit{{named("a"), later(-15 * time.Minute)}, {named("b")}}, want: Changed, says: `"b"`},
		"renamed, after a slow reply":          {tokens: [][]edit{{named("new"), later(-70 * time.Second)}}, want: Changed, says: "renamed"},
		"lost, with an older copy":             {lost: true, tokens: [][]edit{{later(-2 * time.Minute)}}, want: Gone},
		"missing, and new":                     {age: 59 * time.Second, tokens: [][]edit{other}, says: "under a minute old"},
		"missing among logins":                 {tokens: [][]edit{person}, says: "leaves out API tokens"},
		"missing from an empty listing":        {says: "leaves out API tokens"},
		"missing, as the root is":              {root: "root", tokens: [][]edit{other}, says: "leaves out API tokens"},
		"missing beside the root":              {root: "other", tokens: [][]edit{other}, want: Gone},
		"lost, and made late":                  {lost: true, tokens: [][]edit{{later(4 * time.Minute)}}, want: AsAsked},
		"lost, and never made":                 {lost: true, tokens: [][]edit{other}, want: Gone},
	} {
		t.Run(name, func(t *testing.T) {
			issued := time.Now().Add(-cmp.Or(c.age, 5*time.Minute))
			r := &store.Record{ID: id, Username: "ours", ACL: "Audit", IssuedAt: issued, EndedBy: issued.Add(time.Hour)}
			if c.lost {
				r.Username = ""
			}
			var tokens []*keepitapi.ListedToken
			for _, edits := range c.tokens {
				tokens = append(tokens, listed(issued, edits...))
			}
			f := Prove(lookOf(c.root, tokens...), issuer, r, nil)
			require.Equal(t, c.want, f.Verdict)
			require.Equal(t, c.want >= AsAsked, f.Token != nil)
			require.Contains(t, fmt.Sprint(f.Change(), f.Why), c.says)
		})
	}
}

func TestRightsThatWereNotComparedAreSaidToBeSo(t *testing.T) {
	admin := listed(time.Now(), func(t *keepitapi.ListedToken) { t.ACL, t.EACL = unique.Make("MasterAdmin"), unique.Make("GD/Devices") })
	ofAudit := map[string]keepitapi.Rights{"Audit": keepitapi.ParseRights("GP/Audit")}
	for name, c := range map[string]struct {
		eacl   string
		rights Rights
		want   Finding
	}{
		"within its role's":   {"G/Audit", Rights{OfRoles: ofAudit}, Finding{}},
		"beyond its role's":   {"G/Audit:D/Devices", Rights{OfRoles: ofAudit}, Finding{Wider: `its eacl has 1 rights that Audit lacks, such as "D/Devices"`}},
		"the root's":          {"DG/Devices", Rights{Root: admin, Failure: errors.New("504")}, Finding{Wider: "it is listed as Audit, but its eacl is the root's"}},
		"the list failed":     {"G/Audit", Rights{Root: admin, Failure: errors.New("504")}, Finding{Unknown: "its rights in effect were not compared: 504"}},
		"the list lacks them": {"G/Audit", Rights{Root: admin}, Finding{Unmeasured: "Keepit does not say what rights Audit has"}},
		"an unknown notation": {"all", Rights{OfRoles: ofAudit}, Finding{Unmeasured: "its rights in effect are in an unknown notation"}},
		"none is listed":      {"", Rights{Failure: errors.New("504")}, Finding{}},
	} {
		token := listed(time.Now(), func(t *keepitapi.ListedToken) { t.EACL = unique.Make(c.eacl) })
		for range 2 {
			require.Equal(t, c.want, CompareRights(lookOf("", token).Listing, token, "Audit", &c.rights), name)
		}
	}
}

func TestWhenAListingWithoutAPITokensIsBelieved(t *testing.T) {
	now := time.Now()
	ours, others := Sighting{Shown: EngineTokens, At: now}, Sighting{Shown: OtherTokens, At: now}
	whole, lacksRoot := lookOf("", listed(now)), lookOf("root", listed(now))
	empty := func(earlier Sighting) *TimedListing {
		l := lookOf("", listed(now, login))
		l.Earlier = earlier
		return l
	}
	for name, c := range map[string]struct {
		earlier Sighting
		home    *TimedListing
		listed  bool
		answer  DeleteAnswer
		want    bool
	}{
		"it has shown tokens":                 {earlier: ours, home: whole, want: true},
		"and so under a login":                {earlier: ours, home: empty(Sighting{}), answer: Unclear, want: true},
		"it has shown none":                   {home: whole, answer: NotFound},
		"it showed this one, before a start":  {home: whole, listed: true, answer: NotFound, want: true},
		"but perhaps to another root":         {home: empty(Sighting{}), listed: true, answer: NotFound},
		"but the delete got no 404":           {home: whole, listed: true, answer: Unclear},
		"the delete is denied":                {earlier: ours, home: whole, answer: Denied},
		"the root has vanished":               {earlier: ours, home: lacksRoot},
		"other people's tokens have vanished": {earlier: ours, home: empty(others)},
		"those ended over an hour ago":        {earlier: ours, home: empty(Sighting{Shown: OtherTokens, At: now.Add(-time.Hour)}), want: true},
	} {
		l := empty(c.earlier)
		require.Equal(t, c.want, l.MayBeEmpty(store.Target{Listed: c.listed}, c.answer) && l.VouchedBy(c.home).Whole, name)
		require.False(t, l.Whole, "a listing that others share was changed")
	}
	require.Equal(t, EngineTokens, lookOf("", listed(now), listed(now, named("person"), unmarked, login)).Shown())
	require.Equal(t, OtherTokens, lookOf("", listed(now), listed(now, named("other"), unmarked)).Shown())
}
