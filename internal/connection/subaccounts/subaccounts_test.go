package subaccounts

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestWhatTheListsSayOfAnAccount(t *testing.T) {
	const yes, no, unknown = "yes", "no", "unknown"
	outage, refusal := keepitsim.Fault{Kind: keepitsim.Status, Status: 502}, keepitsim.Fault{Kind: keepitsim.Status, Status: 403}
	for name, c := range map[string]struct {
		change func(p *parts.Parts, parent, other string)
		wait   time.Duration
		// of a child, the account below it, and one that never was
		want [3]string
	}{
		"nothing changes":           {func(*parts.Parts, string, string) {}, time.Hour, [3]string{yes, yes, no}},
		"it has just moved away":    {func(p *parts.Parts, parent, _ string) { p.Sim.MoveAway(parent) }, 4 * time.Minute, [3]string{yes, yes, no}},
		"it moved five minutes ago": {func(p *parts.Parts, parent, _ string) { p.Sim.MoveAway(parent) }, 5 * time.Minute, [3]string{no, no, no}},
		"another account fails":     {func(p *parts.Parts, _, other string) { p.Sim.BreakAccount(other, outage) }, time.Hour, [3]string{yes, yes, unknown}},
		"another account refuses":   {func(p *parts.Parts, _, other string) { p.Sim.BreakAccount(other, refusal) }, time.Hour, [3]string{yes, yes, no}},
		"it fails":                  {func(p *parts.Parts, parent, _ string) { p.Sim.BreakAccount(parent, outage) }, time.Hour, [3]string{yes, unknown, unknown}},
		"the mount's own fails":     {func(p *parts.Parts, _, _ string) { p.Sim.BreakAccount("", outage) }, time.Hour, [3]string{unknown, unknown, unknown}},
	} {
		parts.Run(t, name, keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
			d, parent, other := NewDirectory(t.Context()), p.Sim.AddSubaccount(), p.Sim.AddSubaccount()
			branch := p.Sim.AddAccount(keepitsim.Account{Parent: parent})
			all, err := d.All(t.Context(), p.Conn, Starting)
			require.NoError(t, err)
			require.ElementsMatch(t, []string{parent, other, branch}, all.Accounts)

			c.change(p, parent, other)
			time.Sleep(c.wait)
			got := [3]string{no, no, no}
			for i, id := range []string{parent, branch, "never"} {
				if is, err := d.Has(t.Context(), p.Conn, id); err != nil {
					got[i] = unknown
				} else if is {
					got[i] = yes
				}
			}
			require.Equal(t, c.want, got)
		})
	}
}

func status(code int) keepitsim.Fault { return keepitsim.Fault{Kind: keepitsim.Status, Status: code} }

func addCustomers(p *parts.Parts, n int) []string {
	ids := make([]string, n)
	for i := range ids {
		ids[i] = p.Sim.AddSubaccount()
	}
	return ids
}

func TestOnlyAWholeWalkShowsAnAccountOutOfReach(t *testing.T) {
	for name, c := range map[string]struct {
		change   func(p *parts.Parts, account, other string)
		out, err bool
	}{
		"it is still there":    {change: func(*parts.Parts, string, string) {}},
		"it is there, and 404": {change: func(p *parts.Parts, id, _ string) { p.Sim.BreakAccount(id, status(404)) }},
		"it was deleted":       {change: func(p *parts.Parts, id, _ string) { p.Sim.DeleteAccount(id) }, out: true},
		"it has moved away":    {change: func(p *parts.Parts, id, _ string) { p.Sim.MoveAway(id) }, out: true},
		"another list fails": {err: true, change: func(p *parts.Parts, id, other string) {
			p.Sim.DeleteAccount(id)
			p.Sim.BreakAccount(other, status(502))
		}},
		"another list is refused": {err: true, change: func(p *parts.Parts, id, other string) {
			p.Sim.DeleteAccount(id)
			p.Sim.BreakAccount(other, status(403))
		}},
		"another list hangs": {err: true, change: func(p *parts.Parts, id, other string) {
			p.Sim.DeleteAccount(id)
			p.Sim.BreakAccount(other, keepitsim.Fault{Kind: keepitsim.Hang})
		}},
		"no list is to be had": {err: true, change: func(p *parts.Parts, id, _ string) {
			p.Sim.DeleteAccount(id)
			p.Sim.SetSwitches(keepitsim.Switches{NoSubaccountList: true})
		}},
	} {
		for _, nested := range []bool{false, true} {
			parts.Run(t, fmt.Sprint(name, "/nested=", nested), keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
				d, ids, before := NewDirectory(t.Context()), addCustomers(p, 2), time.Now()
				account := ids[0]
				if nested {
					account = p.Sim.AddAccount(keepitsim.Account{Parent: account})
				}
				time.Sleep(time.Second)
				_, err := d.All(t.Context(), p.Conn, Starting) // A walk that has the account must not be believed for long.
				require.NoError(t, err)
				c.change(p, account, ids[1])
				time.Sleep(3 * time.Second)
				out, err := d.IsOutOfReach(t.Context(), p.Conn, account, before)
				require.Equal(t, []bool{c.out, c.err}, []bool{out, err != nil}, "%v", err)
				out, err = d.IsOutOfReach(t.Context(), p.Conn, p.Conn.AccountID, before)
				require.NoError(t, err)
				require.False(t, out)
			})
		}
	}
}

func TestAnAccountThatTheRootReachesBesideTheMountsIsNotOutOfReach(t *testing.T) {
	parts.Run(t, "a sibling", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		ids, cfg := addCustomers(p, 2), p.Conn.Config
		cfg.AccountID = ids[0]
		conn, err := p.Conns.Put(t.Context(), cfg)
		require.NoError(t, err)
		out, err := NewDirectory(t.Context()).IsOutOfReach(t.Context(), conn, ids[1], time.Now())
		require.NoError(t, err)
		require.False(t, out)
	})
}

func TestAWalkFromBeforeAnAccountWasMadeDoesNotShowItOutOfReach(t *testing.T) {
	parts.Run(t, "nested", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		d, parent := NewDirectory(t.Context()), p.Sim.AddSubaccount()
		_, err := d.All(t.Context(), p.Conn, Starting)
		require.NoError(t, err)
		branch := p.Sim.AddAccount(keepitsim.Account{Parent: parent})
		out, err := d.IsOutOfReach(t.Context(), p.Conn, branch, time.Now())
		require.NoError(t, err)
		require.False(t, out)
	})
}

func TestCallersShareOneWalk(t *testing.T) {
	parts.Run(t, "a burst, and then one by one", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		d, ids, since := NewDirectory(t.Context()), addCustomers(p, 60), time.Now()
		for _, id := range ids[:20] {
			p.Sim.DeleteAccount(id)
		}
		p.Sim.SetLatency(50 * time.Millisecond)
		time.Sleep(time.Second)
		ask := func(id string) {
			if out, err := d.IsOutOfReach(t.Context(), p.Conn, id, since); !out {
				t.Error(id, err)
			}
		}
		var callers sync.WaitGroup
		for _, id := range ids[:20] {
			callers.Go(func() { ask(id) })
		}
		callers.Wait()
		for _, id := range ids[:20] {
			ask(id)
		}
		require.Equal(t, 1+40, p.Sim.Calls(keepitsim.OpAccounts))
	})
}

func TestBelowHasEveryDescendantOrFails(t *testing.T) {
	parts.Run(t, "three levels", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		top := addCustomers(p, 2)[0]
		child := p.Sim.AddAccount(keepitsim.Account{Parent: top})
		grandchild := p.Sim.AddAccount(keepitsim.Account{Parent: child})
		for _, broken := range []string{top, child, grandchild} {
			for _, fault := range []keepitsim.Fault{status(502), status(403), {Kind: keepitsim.Hang}} {
				p.Sim.BreakAccount(broken, fault)
				_, err := Below(t.Context(), p.Conn, top)
				require.ErrorContains(t, err, "below "+broken)
				require.Equal(t, broken == top && fault.Status == 403, IsUnknownAccount(err))

				p.Sim.BreakAccount(broken, keepitsim.Fault{})
				below, err := Below(t.Context(), p.Conn, top)
				require.NoError(t, err)
				require.ElementsMatch(t, []string{child, grandchild}, below)
			}
		}
	})
}

func TestALongWalkAnswersTheNextRenewal(t *testing.T) {
	for _, apart := range []time.Duration{10 * time.Second, 3 * time.Minute, time.Hour} {
		parts.Run(t, apart.String(), keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
			d, ids := NewDirectory(t.Context()), addCustomers(p, 250)
			branch := p.Sim.AddAccount(keepitsim.Account{Parent: ids[1]})
			p.Sim.MoveAway(ids[0])
			p.Sim.SetLatency(150 * time.Millisecond)
			hasLeft := func(id string) bool {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
				defer cancel()
				return d.HasLeft(ctx, p.Conn, id)
			}
			require.False(t, hasLeft(ids[0]), "no list has shown it yet")
			time.Sleep(apart)
			calls := p.Sim.Calls(keepitsim.OpAccounts)
			require.Equal(t, []bool{true, false, false}, []bool{hasLeft(ids[0]), hasLeft(ids[1]), hasLeft(branch)})
			time.Sleep(time.Minute)
			require.LessOrEqual(t, p.Sim.Calls(keepitsim.OpAccounts)-calls, 2, "no second walk")
		})
	}
}

func TestAnAccountThatAnOldWalkLacksHasNotLeftWhileItAnswers(t *testing.T) {
	parts.Run(t, "made since", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		d, parent := NewDirectory(t.Context()), p.Sim.AddSubaccount()
		_, err := d.All(t.Context(), p.Conn, Starting)
		require.NoError(t, err)
		branch := p.Sim.AddAccount(keepitsim.Account{Parent: parent})
		time.Sleep(maxAge)
		require.False(t, d.HasLeft(t.Context(), p.Conn, branch))
	})
}

func TestAWalkIsMendedAsSoonAsKeepitIs(t *testing.T) {
	parts.Run(t, "one list failed", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		d, parent := NewDirectory(t.Context()), addCustomers(p, 30)[0]
		branch := p.Sim.AddAccount(keepitsim.Account{Parent: parent})
		p.Sim.BreakAccount(parent, status(502))
		_, err := d.Has(t.Context(), p.Conn, branch)
		require.ErrorContains(t, err, "502")

		p.Sim.BreakAccount(parent, keepitsim.Fault{})
		time.Sleep(listReuse)
		calls := p.Sim.Calls(keepitsim.OpAccounts)
		is, err := d.Has(t.Context(), p.Conn, branch)
		require.NoError(t, err)
		require.True(t, is)
		require.Equal(t, 3, p.Sim.Calls(keepitsim.OpAccounts)-calls, "the mount's own, the one that failed, and the new one")
	})
}

func TestASlowOrRationedWalkStillFindsEveryAccount(t *testing.T) {
	for name, c := range map[string]struct {
		latency time.Duration
		limit   float64
	}{
		"22 s a call":                 {latency: 22 * time.Second},
		"a walk of over five minutes": {limit: 0.1},
	} {
		parts.Run(t, name, keepitsim.Switches{}, func(cfg *store.Config) { cfg.RateLimit = c.limit }, func(t *testing.T, p *parts.Parts) {
			d := NewDirectory(t.Context())
			branch := p.Sim.AddAccount(keepitsim.Account{Parent: addCustomers(p, 40)[0]})
			p.Sim.SetLatency(c.latency)
			is, err := d.Has(t.Context(), p.Conn, branch)
			require.NoError(t, err)
			require.True(t, is)
			is, err = d.Has(t.Context(), p.Conn, "never")
			require.NoError(t, err)
			require.False(t, is)
			require.LessOrEqual(t, p.Sim.Calls(keepitsim.OpAccounts), 42+4, "one walk")
		})
	}
}

func TestAFormerRootsWalkIsNeitherUsedNorKept(t *testing.T) {
	parts.Run(t, "a login follows a token", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		d, cfg := NewDirectory(t.Context()), p.Conn.Config
		addCustomers(p, 3)
		_, err := d.All(t.Context(), p.Conn, Starting)
		require.NoError(t, err)
		cfg.Username, cfg.Password = p.Sim.Login().Name, p.Sim.Login().Password
		next, err := p.Conns.Put(t.Context(), cfg)
		require.NoError(t, err)
		_, err = d.All(t.Context(), next, Resuming)
		require.NoError(t, err)
		require.Equal(t, 2*4, p.Sim.Calls(keepitsim.OpAccounts))
		require.Nil(t, d.lastWalk(p.Conn, p.Conn.AccountID))
	})
}
