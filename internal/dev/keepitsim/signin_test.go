package keepitsim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestARememberedSignInOutlastsADeleteAndANewPassword(t *testing.T) {
	with(t, Switches{RememberSignIns: 5 * time.Minute}, func(t *testing.T, s *Simulator) {
		deleted, changed, unused := create(t, s, ""), create(t, s, ""), create(t, s, "")
		statuses := func() []int { return []int{whoAmI(t, s, deleted), whoAmI(t, s, changed)} }
		require.Equal(t, []int{200, 200}, statuses())
		require.Equal(t, 200, remove(t, s, deleted.Name))
		require.Equal(t, 200, remove(t, s, unused.Name))
		require.Equal(t, 200, update(t, s, changed.Name, "<apass>new</apass>"))

		require.Equal(t, 401, whoAmI(t, s, unused), "it never signed in")
		require.Empty(t, listed(t, s, deleted.Name))
		require.Equal(t, []time.Time{time.Now()}, s.NewPasswordsOf(changed.Name))
		require.Equal(t, 200, whoAmI(t, s, Credentials{changed.Name, "new"}))
		time.Sleep(5*time.Minute - time.Second)
		require.Equal(t, []int{200, 200}, statuses())
		require.True(t, s.Accepts(deleted))
		time.Sleep(time.Second)
		require.Equal(t, []int{401, 401}, statuses())
	})
}

func TestARememberedSignInOutlastsTheTokensLimitsOnlyIfAsked(t *testing.T) {
	for pastLimits, want := range map[bool]int{false: 401, true: 200} {
		with(t, Switches{RememberSignIns: time.Hour, RememberPastLimits: pastLimits}, func(t *testing.T, s *Simulator) {
			brief, once := create(t, s, "<lifetime>PT1M</lifetime>"), create(t, s, "<singleuse>true</singleuse>")
			statuses := func() []int { return []int{whoAmI(t, s, brief), whoAmI(t, s, once)} }
			require.Equal(t, []int{200, 200}, statuses())
			time.Sleep(time.Minute)
			require.Equal(t, []int{want, want}, statuses())
			s.ForgetSignIns()
			require.Equal(t, []int{401, 401}, statuses())
		})
	}
}
