package readback

import (
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestAPassAgesFromBeforeItsListingAndNotFromTheAnswer(t *testing.T) {
	parts.Run(t, "a slow listing", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		checker := New(t.Context(), p.Ledger, nil, pace.NewJobs(t.Context()), hclog.NewNullLogger())
		listingsFor := func() int {
			before := p.Sim.Calls(keepitsim.OpList)
			_, err := checker.Check(t.Context(), p.Conn, p.Token(""), store.ModeGenerated, new(problem.Warnings))
			require.NoError(t, err)
			return p.Sim.Calls(keepitsim.OpList) - before
		}
		started := time.Now()
		p.Sim.SetLatencyOf(keepitsim.OpList, 8*time.Second)
		require.Equal(t, 1, listingsFor())

		time.Sleep(time.Until(started.Add(passLife - time.Second)))
		require.Zero(t, listingsFor())
		time.Sleep(time.Second)
		require.Equal(t, 1, listingsFor())
	})
}
