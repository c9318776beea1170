package keepitsim

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestARenamedTokenWorksUnderItsNewNameAlone(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		token := s.AddToken(Token{})
		require.False(t, s.RenameToken(token.Name, s.Root().Name))
		require.True(t, s.RenameToken(token.Name, "new"))
		require.False(t, s.Accepts(token.Credentials()))
		require.True(t, s.Accepts(Credentials{"new", token.Password}))
	})
}

func TestAListingCanLeaveOutOneTokenOrOneAccountsTokens(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		token := s.AddToken(Token{})
		s.HideToken(token.Name, true)
		s.HideTokensIn(s.AddSubaccount(), true)
		require.Empty(t, listed(t, s, token.Name))
		require.NotEmpty(t, listed(t, s, s.Root().Name))
		s.HideTokensIn("", true)
		require.Empty(t, listed(t, s, s.Root().Name))
		require.NotEmpty(t, listed(t, s, s.Login().Name))
		require.True(t, s.Accepts(token.Credentials()))
	})
}

func TestOneAccountCanFailOrMoveAway(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		one, other := s.AddSubaccount(), s.AddSubaccount()
		token := s.AddToken(Token{Account: one})
		statuses := func() []int {
			return []int{
				statusOf(t, s, s.Root(), http.MethodGet, "/users/"+one+"/tokens", ""),
				statusOf(t, s, token.Credentials(), http.MethodGet, "/users/", ""),
				statusOf(t, s, s.Root(), http.MethodGet, "/users/"+other+"/tokens", ""),
			}
		}
		s.BreakAccount(one, Fault{Kind: Status, Status: 502})
		require.Equal(t, []int{502, 502, 200}, statuses())
		s.BreakAccount(one, Fault{})
		s.MoveAway(one)
		require.Equal(t, []int{403, 200, 200}, statuses())
		require.Equal(t, []string{other}, get[struct {
			IDs []string `xml:"id"`
		}](t, s, s.Root(), "/users/"+s.AccountID()+"/users", "").IDs)
	})
}

func TestWrongSignInsAreCountedInRuns(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		name, right, start := s.Root().Name, s.Root().Password, time.Now()
		for _, password := range []string{"a", right, "b", "c", right, "d"} {
			statusOf(t, s, Credentials{name, password}, http.MethodGet, "/users/", "")
			time.Sleep(time.Second)
		}
		require.Len(t, s.WrongRuns(name), 3)
		require.Equal(t, []time.Time{start.Add(2 * time.Second), start.Add(3 * time.Second)}, s.LongestWrongRun(name))
		require.Equal(t, 4, s.FailedSignInsOf(name))
	})
}
