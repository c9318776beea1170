package keepitsim

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAGatewayAnswersInItsOwnWords(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		for kind, want := range map[FaultKind]string{
			GatewayText: "Service temporarily unavailable", GatewayJSON: `{"status":"error"}`, GatewayPage: "<body>",
		} {
			s.FailNext(OpDelete, Fault{Kind: kind})
			_, text := ask(t, s, s.Root(), http.MethodDelete, "{tokens}/a", "", "")
			require.Contains(t, text, want)
			require.NotContains(t, text, "<html")
		}
		s.FailNext(OpWhoAmI, Fault{Kind: StatusPage, Status: 403})
		status, text := ask(t, s, s.Root(), http.MethodGet, "/users/", "", "")
		require.Equal(t, 403, status)
		require.Contains(t, text, "<html")
	})
}

func TestACallThatAGatewayGaveUpOnLandsLater(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		token := s.AddToken(Token{})
		s.FailNext(OpUpdate, Fault{Kind: StatusLate, Status: 503, Delay: 90 * time.Second})
		require.Equal(t, 503, update(t, s, token.Name, "<apass>new</apass>"))
		time.Sleep(89 * time.Second)
		require.True(t, s.Accepts(token.Credentials()))
		time.Sleep(2 * time.Second)
		require.True(t, s.Accepts(Credentials{token.Name, "new"}))
	})
}

func TestOneCallOrOneKindOfCallCanBeSlow(t *testing.T) {
	with(t, Switches{}, func(t *testing.T, s *Simulator) {
		took := func(path string) time.Duration {
			start := time.Now()
			require.Equal(t, 200, statusOf(t, s, s.Root(), http.MethodGet, path, ""))
			return time.Since(start)
		}
		s.SetLatency(100 * time.Millisecond)
		s.SetLatencyOf(OpList, 400*time.Millisecond)
		s.FailNext(OpWhoAmI, Fault{Kind: Slow, Delay: 200 * time.Millisecond})
		require.Equal(t, 300*time.Millisecond, took("/users/"))
		require.Equal(t, 100*time.Millisecond, took("/users/"))
		require.Equal(t, 500*time.Millisecond, took("{tokens}"))
	})
}

func TestANewTokenMayBeListedAsEnded(t *testing.T) {
	with(t, Switches{ListNewAsEnded: true}, func(t *testing.T, s *Simulator) {
		made := create(t, s, "<lifetime>PT1H</lifetime>")
		require.Equal(t, "1999-12-31T23:00:00Z", listed(t, s, made.Name).Expires)
		require.Empty(t, listed(t, s, s.Root().Name).Expires)
		require.True(t, s.Accepts(made))
	})
}
