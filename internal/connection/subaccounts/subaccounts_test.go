package subaccounts

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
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
			all, err := d.All(t.Context(), p.Conn)
			require.NoError(t, err)
			require.ElementsMatch(t, []string{parent, other, branch}, all)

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
