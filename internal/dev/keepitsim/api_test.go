package keepitsim

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestWithoutAcceptACallGetsVersionZero(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		status, text := ask(t, s, s.Root(), http.MethodPost, "{tokens}/", "", "<token><descr>d</descr><aname>a</aname><apass>b</apass></token>")
		require.Equal(t, http.StatusCreated, status)
		require.Empty(t, text)
		require.Equal(t, 200, whoAmI(t, s, Credentials{"a", "b"}))
		require.Empty(t, get[tokenList](t, s, s.Root(), "{tokens}", "").Tokens[0].ACL)
		require.Equal(t, adminACL, get[tokenList](t, s, s.Root(), "{tokens}", mediaV4).Tokens[0].ACL)
	})
}

func TestARefusedCreateMayLookLikeBadCredentials(t *testing.T) {
	with(t, Switches{OnlyLoginCreates: true, RefuseWith401: true}, func(t *testing.T, s *Simulator) {
		status, text := ask(t, s, s.Root(), http.MethodPost, "{tokens}/", mediaV1, tokenBody(""))
		require.Equal(t, []any{401, "Primary credentials required"}, []any{status, text})
		require.Equal(t, 200, whoAmI(t, s, s.Root()))
		require.Equal(t, 201, statusOf(t, s, s.Login(), http.MethodPost, "{tokens}/", tokenBody("")))
		require.Zero(t, s.FailedSignIns())
	})
}

func TestMostRefusalsMayComeUnder200(t *testing.T) {
	with(t, Switches{ErrorsUnder200: true, RateLimit: 3}, func(t *testing.T, s *Simulator) {
		status, text := ask(t, s, s.Root(), http.MethodDelete, "{tokens}/nobody", "", "")
		require.Equal(t, 200, status)
		require.Contains(t, text, "<error><code>NOT_FOUND</code>")
		status, text = ask(t, s, Credentials{}, http.MethodGet, "/users/", "", "")
		require.Equal(t, []any{401, "Unauthorized"}, []any{status, text})
		require.Equal(t, []int{500, 429}, []int{update(t, s, s.Root().Name, "<acl>audit</acl>"), whoAmI(t, s, s.Root())})
	})
}

func TestOneCallMayFailUnder200(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		token := s.AddToken(Token{Name: "a"})
		for kind, want := range map[FaultKind]string{ErrorUnder200: "<error>", ForbiddenUnder200: "^Forbidden$"} {
			s.FailNext(OpDelete, Fault{Kind: kind})
			status, text := ask(t, s, s.Root(), http.MethodDelete, "{tokens}/a", "", "")
			require.Equal(t, 200, status)
			require.Regexp(t, want, text)
			require.True(t, s.Accepts(token.Credentials()))
		}
	})
}

func TestDeletingWhatIsGoneMayBe400(t *testing.T) {
	for want, switches := range map[[3]int]Switches{{200, 404, 200}: {}, {200, 404, 400}: {DeleteFailsAfterExpiry: true}, {200, 400, 400}: {DeleteGoneIs400: true}} {
		with(t, switches, func(t *testing.T, s *Simulator) {
			live, ended := create(t, s, ""), create(t, s, "<lifetime>PT1S</lifetime>")
			time.Sleep(time.Second)
			require.Equal(t, want, [3]int{remove(t, s, live.Name), remove(t, s, live.Name), remove(t, s, ended.Name)})
		})
	}
}

func TestAnUpdateCanRenameATokenToAFreeName(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		s.AddToken(Token{Name: "a", Password: "p"})
		taken := func(name string) int { return statusOf(t, s, s.Root(), http.MethodHead, "{tokens}?aname="+name, "") }
		require.Equal(t, []int{409, 202}, []int{taken("a"), taken("b")})
		require.Equal(t, 409, update(t, s, "a", element("aname", s.Login().Name)))
		require.Equal(t, 200, update(t, s, "a", "<aname>b</aname>"))
		require.Equal(t, []int{202, 409, 200}, []int{taken("a"), taken("b"), whoAmI(t, s, Credentials{"b", "p"})})
	})
}

func TestASecondaryTokenBelongsToALogin(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		login := s.AddToken(Token{Name: "other@example.com", Primary: true})
		child := s.AddToken(Token{Parent: login.Name})
		grandchild := s.AddToken(Token{Parent: child.Name})
		require.Equal(t, login.Name, listed(t, s, grandchild.Name).Owner)

		s.SignOutEverywhere(login.Name)
		require.Equal(t, []int{200, 401, 401, 200}, []int{
			whoAmI(t, s, login.Credentials()), whoAmI(t, s, child.Credentials()), whoAmI(t, s, grandchild.Credentials()), whoAmI(t, s, s.Root()),
		})
	})
}

func TestAListingShowsTheLastUse(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		c := create(t, s, "")
		require.Empty(t, listed(t, s, c.Name).LastUse)
		time.Sleep(time.Minute)
		whoAmI(t, s, c)
		require.Equal(t, "2000-01-01T00:01:00Z", listed(t, s, c.Name).LastUse)
		s.SetSwitches(Switches{ListHidesLastUse: true})
		require.Empty(t, listed(t, s, c.Name).LastUse)
	})
}
