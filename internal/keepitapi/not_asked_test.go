package keepitapi

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func TestOnlyKeepitsOwnSilenceIsTakenForAnOutage(t *testing.T) {
	for name, c := range map[string]struct {
		queued             int
		deadline, patience time.Duration
		notAsked, sent     bool
		status             int
	}{
		"the request timeout runs out":        {deadline: time.Minute, sent: true, status: 502},
		"the caller's patience runs out":      {deadline: time.Minute, patience: time.Second, sent: true, status: 502},
		"patience does not count the queue":   {queued: 20, deadline: time.Minute, patience: time.Second, sent: true, status: 502},
		"the caller gives up early":           {deadline: time.Second, notAsked: true, sent: true, status: 502},
		"the queue has used most of its time": {queued: 25, deadline: defaultTimeout, notAsked: true, sent: true, status: 502},
		"the queue is longer than its time":   {queued: 20, deadline: 10 * time.Second, notAsked: true, status: 429},
	} {
		inProcess(t, 1, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
			for range c.queued {
				go func() { _, _ = client.WhoAmI(t.Context()) }()
			}
			synctest.Wait()
			sim.FailNext(keepitsim.OpDelete, keepitsim.Fault{Kind: keepitsim.Hang})
			ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
			defer cancel()
			if c.patience > 0 {
				ctx = pace.WithPatience(ctx, c.patience)
			}

			err := client.DeleteToken(ctx, sim.AccountID(), "name")
			require.Equal(t, c.notAsked, IsNotAsked(err), name)
			require.Equal(t, !c.notAsked, IsOutage(err), name)
			require.Equal(t, c.sent, MayHaveActed(err), name)
			require.Equal(t, c.status, problem.StatusOf(err), name)
			require.False(t, IsRefusal(err) || IsRejection(err), name)
			time.Sleep(time.Minute)
		})
	}
}

func TestACallThatKeepsFailingIsNotRepeatedInThatAccountUntilItWorks(t *testing.T) {
	inProcess(t, 0, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		broken, other := sim.AddSubaccount(), sim.AddSubaccount()
		fails := keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusInternalServerError}
		cost := func(account string, works bool) int {
			before := sim.TotalCalls()
			_, err := client.ListTokens(t.Context(), account)
			require.Equal(t, works, err == nil, err)
			return sim.TotalCalls() - before
		}
		sim.BreakAccount(broken, fails)
		require.Equal(t, []int{MaxAttempts, 1, 1}, []int{cost(broken, false), cost(broken, false), cost(broken, false)})
		sim.FailNext(keepitsim.OpList, fails)
		require.Equal(t, 2, cost(other, true))

		sim.BreakAccount(broken, keepitsim.Fault{})
		require.Equal(t, 1, cost(broken, true))
		sim.FailNext(keepitsim.OpList, fails)
		require.Equal(t, 2, cost(broken, true))
	})
}

func TestOneSlowReplyDoesNotCloseTheQueue(t *testing.T) {
	inProcess(t, 1, func(t *testing.T, client Client, sim *keepitsim.Simulator) {
		sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Slow, Delay: 29 * time.Second})
		require.NoError(t, createOne(client, sim))
		sim.SetLatency(500 * time.Millisecond)
		together(3, func(int) {
			if err := createOne(client, sim); err != nil {
				t.Error(err)
			}
		})
	})
}
