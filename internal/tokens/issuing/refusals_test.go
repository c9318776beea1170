package issuing

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestARefusalSpeaksForTheMountUnlessOnlyOneRoleOrCustomerIsSeenToBeHit(t *testing.T) {
	refused := func(role, account string) outcome {
		return outcome{target: target{role, account}, at: time.Now().Add(-time.Minute), refusal: errors.New("no")}
	}
	worked := func(age time.Duration) outcome {
		return outcome{target: target{"other", "own"}, at: time.Now().Add(-age)}
	}
	for name, c := range map[string]struct {
		current    []outcome
		wholeMount bool
	}{
		"the only role that was tried":   {[]outcome{refused("a", "own")}, true},
		"another role has lately worked": {[]outcome{refused("a", "own"), worked(5 * time.Minute)}, false},
		"another worked, but long ago":   {[]outcome{refused("a", "own"), worked(2 * time.Hour)}, true},
		"one customer":                   {[]outcome{refused("a", "first"), refused("b", "first")}, false},
		"every customer that was tried":  {[]outcome{refused("a", "first"), refused("a", "second")}, true},
	} {
		refusals := refusalsAmong(c.current, "own", time.Time{})
		require.NotEmpty(t, refusals, name)
		for _, refusal := range refusals {
			require.Equal(t, c.wholeMount, refusal.WholeMount, name)
		}
	}
}
