package revocation

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

type switches = keepitsim.Switches

func TestARecordIsDroppedOnlyOnEvidence(t *testing.T) {
	remove := func(p *parts.Parts, r *store.Record) { p.Sim.RemoveToken(r.Username) }
	lose := func(_ *parts.Parts, r *store.Record) { r.State, r.Username = store.Pending, "" }
	rename := func(p *parts.Parts, r *store.Record) { p.Sim.RenameToken(r.Username, "renamed") }
	stubborn := switches{DeleteMissesSecondary: true}
	for name, c := range map[string]struct {
		switches
		age     time.Duration
		prepare func(*parts.Parts, *store.Record)
		// failure is empty if the record goes. calls are deletes and listings.
		failure string
		calls   [2]int
	}{
		"deleted":                     {calls: [2]int{1, 0}},
		"gone already":                {age: time.Minute, prepare: remove, calls: [2]int{1, 1}},
		"gone, but new":               {age: 59 * time.Second, prepare: remove, failure: "may yet appear", calls: [2]int{1, 1}},
		"renamed":                     {prepare: rename, calls: [2]int{2, 1}},
		"renamed, and stubborn":       {switches: stubborn, prepare: rename, failure: "still lists", calls: [2]int{2, 1}},
		"stubborn":                    {switches: stubborn, failure: "by hand", calls: [2]int{1, 2}},
		"refused, with logins listed": {switches: switches{ListHidesSecondary: true}, age: time.Minute, prepare: rename, failure: "leaves out", calls: [2]int{1, 1}},
		"refused, with no listing":    {switches: switches{NoListing: true}, age: time.Minute, prepare: rename, failure: "no listing confirms", calls: [2]int{1, 1}},
		"the same, but expired":       {switches: switches{NoListing: true}, age: time.Hour, prepare: rename, calls: [2]int{1, 1}},
		"its expiry was removed": {switches: stubborn, age: 2 * time.Hour, failure: "by hand", calls: [2]int{1, 2}, prepare: func(p *parts.Parts, r *store.Record) {
			p.Sim.EditToken(r.Username, func(t *keepitsim.Token) { t.Lifetime = "" })
		}},
		"at another host":      {prepare: func(_ *parts.Parts, r *store.Record) { r.Host = "https://other.test" }, failure: "no longer configured"},
		"the root":             {prepare: func(p *parts.Parts, r *store.Record) { remove(p, r); r.Username = p.Conn.Username }},
		"lost, and found":      {prepare: lose, calls: [2]int{1, 1}},
		"lost, past its date":  {prepare: func(p *parts.Parts, r *store.Record) { remove(p, r); lose(p, r); r.EndedBy = time.Now() }, failure: "may yet appear", calls: [2]int{0, 1}},
		"lost, and not so far": {age: 20 * time.Minute, prepare: func(p *parts.Parts, r *store.Record) { remove(p, r); lose(p, r) }, failure: "may yet appear", calls: [2]int{0, 1}},
	} {
		parts.Run(t, name, c.switches, nil, func(t *testing.T, p *parts.Parts) {
			r := p.Token("")
			if c.prepare != nil {
				c.prepare(p, r)
			}
			require.NoError(t, p.Ledger.Save(t.Context(), r))
			time.Sleep(c.age)
			err := newRevoker(t, p).DeleteTokenOrLeaveToSweep(t.Context(), r)
			require.Equal(t, c.calls, [2]int{p.Sim.Calls(keepitsim.OpDelete), p.Sim.Calls(keepitsim.OpList)})
			if c.failure != "" {
				require.ErrorContains(t, err, c.failure)
				require.Len(t, p.Ledger.OwedNow(), 1)
				return
			}
			require.NoError(t, err)
			_, known := p.Ledger.Find(r.ID)
			require.False(t, known || slices.ContainsFunc(p.Sim.Tokens(), func(token keepitsim.Token) bool { return token.Descr == p.Marker(r.ID) }))
		})
	}
}

func TestOnlyAFailureOfTheAccountEndsItsRun(t *testing.T) {
	for name, c := range map[string]struct {
		progress
		want int64
	}{
		"all goes well":             {progress{result{gone, nil}, deleteRecord}, 100},
		"refusals":                  {progress{result{unsettled, problem.Upstreamf("no")}, retry}, 100},
		"calls that were not asked": {progress{result{notAsked, keepitapi.NotAsked("delete", "no room")}, retry}, 100},
		"an outage":                 {progress{result{accountFailed, keepitapi.NotMade("delete", "down")}, retry}, 1},
	} {
		parts.Run(t, name, switches{}, nil, func(t *testing.T, p *parts.Parts) {
			for range 100 {
				require.NoError(t, p.Ledger.Save(t.Context(), p.Token("")))
			}
			records, err := p.Ledger.Matching(t.Context(), func(ledger.Summary) bool { return true })
			require.NoError(t, err)
			var tried atomic.Int64
			newRevoker(t, p).newBatch().run(t.Context(), records, func(ledger.Summary, attempts) progress {
				tried.Add(1)
				return c.progress
			})
			require.Equal(t, c.want, tried.Load())
		})
	}
}

// The expiry may have been removed at Keepit, so the record stays until Keepit has had its chance.
func TestACallThatWasNotAskedDropsNoRecordAndIsNoFailureOfTheSweep(t *testing.T) {
	parts.Run(t, "expired", switches{}, nil, func(t *testing.T, p *parts.Parts) {
		r := p.Token("")
		require.NoError(t, p.Ledger.Save(t.Context(), r))
		time.Sleep(2 * time.Hour)
		p.Sim.SetLatency(5 * time.Second)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		tried := newRevoker(t, p).revoke(ctx, r.Target(), withRetries)
		require.Equal(t, notAsked, tried.outcome)
		require.Len(t, p.Ledger.OwedNow(), 1)

		b := newBackOff()
		b.note(p.Ledger.OwedNow()[0], tried, time.Now())
		require.NoError(t, b.failure())
	})
}

func newRevoker(t *testing.T, p *parts.Parts) *Revoker {
	return New(Parts{
		Conns: p.Conns, Ledger: p.Ledger, Inventory: p.Inventory, Events: p.Events,
		Directory: subaccounts.NewDirectory(t.Context()), Logger: hclog.NewNullLogger(),
	})
}
