package keepitsim

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// requireEndsIn checks EndOf, and then waits to see that it told the truth.
func requireEndsIn(t *testing.T, s *Simulator, c Credentials, left time.Duration) {
	t.Helper()
	token, _ := s.Token(c.Name)
	require.Equal(t, left, time.Until(s.EndOf(token)))
	time.Sleep(left - time.Millisecond)
	require.True(t, s.Accepts(c))
	time.Sleep(time.Millisecond)
	require.False(t, s.Accepts(c))
}

func TestKeepitsOwnClockDatesRepliesAndEndsTokens(t *testing.T) {
	for offset, switches := range map[time.Duration]Switches{0: {}, 30 * time.Second: {ClockAhead: 30 * time.Second}, -time.Hour: {ClockBehind: time.Hour}} {
		with(t, switches, func(t *testing.T, s *Simulator) {
			s.FailNext(OpWhoAmI, Fault{Kind: HTML})
			for _, want := range []int{200, 401} {
				req, err := http.NewRequest(http.MethodGet, "https://keepit.test/users/", nil)
				require.NoError(t, err)
				resp, err := s.Transport().RoundTrip(req)
				require.NoError(t, err)
				require.NoError(t, resp.Body.Close())
				date, err := http.ParseTime(resp.Header.Get("Date"))
				require.NoError(t, err)
				require.Equal(t, want, resp.StatusCode)
				require.Equal(t, offset, time.Until(date))
			}
			dated := create(t, s, "<expires>2000-01-01T00:01:00Z</expires>")
			require.Equal(t, time.Now().UTC().Add(offset).Format(timeLayout), listed(t, s, dated.Name).Created)
			requireEndsIn(t, s, dated, time.Minute-offset)
			requireEndsIn(t, s, create(t, s, "<lifetime>PT1M</lifetime>"), time.Minute)
			require.Zero(t, s.EndOf(s.AddToken(Token{})))
		})
	}
}

func TestALifetimeMayRestartWithAUseOrAnUpdate(t *testing.T) {
	for left, switches := range map[time.Duration]Switches{30 * time.Second: {}, 50 * time.Second: {SlidingLifetime: true}, time.Minute: {UpdateRestartsLifetime: true}} {
		with(t, switches, func(t *testing.T, s *Simulator) {
			c := create(t, s, "<lifetime>PT1M</lifetime>")
			time.Sleep(20 * time.Second)
			require.Equal(t, 200, whoAmI(t, s, c))
			time.Sleep(10 * time.Second)
			require.Equal(t, 200, update(t, s, c.Name, "<descr>e</descr>"))
			requireEndsIn(t, s, c, left)
			s.RemoveToken(c.Name)
			require.Zero(t, time.Until(s.EndOf(Token{Name: c.Name})), "a deleted token's end is still known")
		})
	}
}

func TestAnUpdateMayClearAnExpiryThatTheListingHides(t *testing.T) {
	with(t, Switches{UpdateClearsLifetime: true, ListHidesExpires: true}, func(t *testing.T, s *Simulator) {
		token := s.AddToken(Token{Expires: time.Now().Add(time.Hour)})
		require.Empty(t, listed(t, s, token.Name).Expires)
		require.Equal(t, time.Hour, time.Until(s.EndOf(token)))
		require.Equal(t, 200, update(t, s, token.Name, "<apass>new</apass>"))
		require.Zero(t, s.EndOf(token))
	})
}

func TestTimesMayHaveAFraction(t *testing.T) {
	with(t, Switches{FractionalTimes: true}, func(t *testing.T, s *Simulator) {
		require.Equal(t, "2000-01-02T00:00:00.500000Z", listed(t, s, create(t, s, "<expires>2000-01-02T00:00:00.5Z</expires>").Name).Expires)
	})
}

func TestANewTokenIsUnknownDuringTheLag(t *testing.T) {
	with(t, Switches{Lag: 3 * time.Second}, func(t *testing.T, s *Simulator) {
		c := create(t, s, "")
		time.Sleep(3*time.Second - time.Millisecond)
		require.Equal(t, []int{401, 404}, []int{whoAmI(t, s, c), remove(t, s, c.Name)})
		require.Zero(t, listed(t, s, c.Name))
		_, exists := s.Token(c.Name)
		require.True(t, exists)

		time.Sleep(time.Millisecond)
		require.NotZero(t, listed(t, s, c.Name))
		require.Equal(t, []int{200, 200}, []int{whoAmI(t, s, c), remove(t, s, c.Name)})
		require.Equal(t, []int{1, 1, 0}, []int{s.FailedSignIns(), s.FailedSignInsOf(c.Name), s.FailedSignInsOf(s.Root().Name)})
	})
}

func TestEachPasswordTakesOverAfterTheLag(t *testing.T) {
	with(t, Switches{Lag: 3 * time.Second}, func(t *testing.T, s *Simulator) {
		name := s.AddToken(Token{Password: "1"}).Name
		require.Equal(t, 200, update(t, s, name, "<apass>2</apass>"))
		time.Sleep(2 * time.Second)
		require.Equal(t, 200, update(t, s, name, "<apass>3</apass>"))
		for _, current := range []string{"1", "2", "2", "3"} {
			for _, password := range []string{"1", "2", "3"} {
				require.Equal(t, password == current, whoAmI(t, s, Credentials{name, password}) == 200)
			}
			time.Sleep(time.Second)
		}
	})
}

func TestTheLagMayHitUpdatesAndGrants(t *testing.T) {
	for want, hits := range map[int]bool{200: false, 404: true} {
		with(t, Switches{Lag: time.Second, LagHitsChanges: hits}, func(t *testing.T, s *Simulator) {
			name, mail := create(t, s, asAudit).Name, s.AddConnector("", "Mail")
			for _, want := range []int{want, 200} {
				require.Equal(t, []int{want, want}, []int{update(t, s, name, "<descr>e</descr>"), grant(t, s, s.Root(), mail, name)})
				time.Sleep(time.Second)
			}
		})
	}
}
