package revocation

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestTheNextStepForEveryStateAndOutcome(t *testing.T) {
	// The columns are named, unnamed and expired.
	table := map[outcome][3]step{
		gone:          {deleteRecord, deleteRecord, deleteRecord},
		notAsked:      {retry, retry, retry},
		accountFailed: {retry, retry, retry},
		storageFailed: {retry, retry, retry},
		unsettled:     {retry, retry, deleteRecord},
		stillWorks:    {retry, retry, retry},
		notYetListed:  {watch, watch, deleteRecord},
		unprovable:    {retry, watch, deleteRecord},
		outOfReach:    {setAside, setAside, deleteRecord},
	}
	require.Len(t, table, int(outOfReach)+1)
	for o, want := range table {
		require.Equal(t, want, [3]step{nextStep(named, o), nextStep(unnamed, o), nextStep(expired, o)}, "outcome %d", o)
	}
}

func TestATokensStateFollowsFromItsNameAndItsTimes(t *testing.T) {
	now := time.Now()
	longAgo := now.Add(-time.Hour)
	for name, c := range map[string]struct {
		token store.Target
		want  state
	}{
		"named":                        {store.Target{Username: "n", EndedBy: now.Add(time.Second)}, named},
		"named, and endless":           {store.Target{Username: "n"}, named},
		"named, at its expiry":         {store.Target{Username: "n", IssuedAt: now, EndedBy: now}, expired},
		"unnamed":                      {store.Target{IssuedAt: longAgo, EndedBy: now.Add(time.Second)}, unnamed},
		"unnamed, and may still land":  {store.Target{IssuedAt: now.Add(-evidence.LateWindow), EndedBy: now}, unnamed},
		"unnamed, and past its expiry": {store.Target{IssuedAt: longAgo, EndedBy: now}, expired},
	} {
		require.Equal(t, c.want, stateOf(c.token, now), name)
	}
}
