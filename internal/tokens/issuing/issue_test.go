package issuing

import (
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/tokens/readback"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
	"vault-plugin-secrets-keepit/internal/vault/metrics"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

func newIssuer(t *testing.T, p *parts.Parts, role store.Role) *Issuer {
	roles, logger := store.NewRoles(p.Storage), hclog.NewNullLogger()
	role.Name, role.ACL = "r", "Audit"
	require.NoError(t, roles.Put(t.Context(), &role))
	ender := revocation.New(revocation.Parts{Conns: p.Conns, Ledger: p.Ledger, Inventory: p.Inventory, Events: p.Events, Directory: subaccounts.NewDirectory(t.Context()), Logger: hclog.NewNullLogger()})
	return New(Parts{
		Conns:     p.Conns,
		Ledger:    p.Ledger,
		Roles:     roles,
		Directory: subaccounts.NewDirectory(t.Context()),
		Minter:    mint.New(p.Conns, p.Ledger, p.StoredID, ender, logger),
		ReadBacks: readback.New(t.Context(), p.Ledger, ender, pace.NewJobs(t.Context()), logger),
		View:      server.NewView(&logical.StaticSystemView{MaxLeaseTTLVal: time.Hour}, logger),
		Events:    p.Events,
		Counters:  metrics.New(),
	})
}

func TestATokenGoesOutWithItsRecordOrLeavesOnlyWhatIsOwed(t *testing.T) {
	fail := func(op keepitsim.Op, kind keepitsim.FaultKind, status int) func(*parts.Parts) {
		return func(p *parts.Parts) { p.Sim.FailNext(op, keepitsim.Fault{Kind: kind, Status: status}) }
	}
	star := store.Role{AllowedAccounts: []string{grant.AnySubaccount}, AccountRequired: true}
	for name, c := range map[string]struct {
		switches keepitsim.Switches
		role     store.Role
		asked    grant.Request
		prepare  func(*parts.Parts)
		reason   metrics.Reason
		// made is how many more tokens Keepit has afterwards.
		made, owed int
	}{
		"all goes well":          {made: 1},
		"another acl":            {asked: grant.Request{ACL: "MasterAdmin"}, reason: metrics.Invalid},
		"no account":             {role: star, reason: metrics.Invalid},
		"a stranger's account":   {role: star, asked: grant.Request{Account: "stranger"}, reason: metrics.Invalid},
		"no such connector":      {role: store.Role{Connectors: []string{"Mail"}}, reason: metrics.Invalid},
		"Keepit refuses":         {prepare: fail(keepitsim.OpCreate, keepitsim.Status, 400), reason: metrics.Keepit},
		"its reply is lost":      {prepare: fail(keepitsim.OpCreate, keepitsim.Cut, 0), reason: metrics.Keepit, made: 1, owed: 1},
		"it comes out wider":     {switches: keepitsim.Switches{IgnoreACL: true}, reason: metrics.Wider},
		"wider, and it stays":    {switches: keepitsim.Switches{IgnoreACL: true, DeleteMissesSecondary: true}, reason: metrics.Wider, made: 1, owed: 1},
		"storage takes no write": {prepare: func(p *parts.Parts) { p.Storage.Underlying().FailPut(true) }, reason: metrics.Server},
	} {
		parts.Run(t, name, c.switches, nil, func(t *testing.T, p *parts.Parts) {
			issuer, before := newIssuer(t, p, c.role), len(p.Sim.Tokens())
			if c.prepare != nil {
				c.prepare(p)
			}
			token, err := issuer.Issue(t.Context(), "r", c.asked, Caller{}, new(problem.Warnings))
			require.Len(t, p.Sim.Tokens(), before+c.made)
			require.Len(t, p.Ledger.OwedNow(), c.owed)
			if c.reason != "" {
				require.Equal(t, c.reason, reasonFor(err), err)
				return
			}
			require.NoError(t, err)
			stored, err := store.NewRecords(p.Storage).Get(t.Context(), "r", token.ID)
			require.NoError(t, err)
			require.Equal(t, []any{store.Live, token.Username, true}, []any{stored.State, stored.Username, stored.Listed})
		})
	}
}
