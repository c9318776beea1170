package probe

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
	"unique"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

type switches = keepitsim.Switches

// rig is a Prober and a simulator, without a mount.
type rig struct {
	*Prober
	t     *testing.T
	sim   *keepitsim.Simulator
	conns *connection.Source
	conn  *connection.Conn
}

// with runs a test in fake time. It must leave no token behind that Keepit lets it delete.
func with(t *testing.T, s switches, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		lifetime, stop := context.WithCancel(t.Context())
		defer stop()
		r := &rig{t: t, sim: keepitsim.New(keepitsim.Options{Switches: s})}
		storage, logger := &logical.InmemStorage{}, hclog.NewNullLogger()
		r.conns = connection.NewSource(lifetime, store.NewConfigEntry(storage), func(*store.Config) *keepitapi.Transport {
			return keepitapi.NewTransport(keepitapi.Settings{BaseURL: "https://keepit.test", HTTP: r.sim.Transport(), Timeout: 30 * time.Second})
		})
		records, issuer := ledger.New(store.NewRecords(storage), logger), store.NewIssuerID(storage)
		events := server.NewEvents(logical.NewMockEventSender(), func(context.Context) bool { return true }, logger)
		revoker := revocation.New(revocation.Parts{Events: events, Conns: r.conns, Ledger: records, Inventory: inventory.New(r.conns, issuer, records, store.NewStaticRoles(storage)), Directory: subaccounts.NewDirectory(t.Context()), Logger: hclog.NewNullLogger()})
		minter := mint.New(r.conns, records, issuer, revoker, logger)
		r.Prober = New(r.conns, minter, server.NewView(nil, hclog.NewNullLogger()))
		r.useRoot(r.sim.Root())

		test(r)
		for _, token := range r.sim.Tokens() {
			if !s.DeleteMissesSecondary {
				require.NotContains(t, token.Descr, "vault:", "a throwaway token is left")
			}
		}
		for _, token := range r.sim.AllTokens() {
			require.LessOrEqual(t, len(r.sim.LongestWrongRun(token.Name)), 3)
		}
		require.Empty(t, r.sim.Violations())
	})
}

func (r *rig) useRoot(root keepitsim.Credentials) {
	cfg := store.Config{Host: "https://keepit.test", Username: root.Name, AccountID: r.sim.AccountID(), RequestTimeout: period.Of(30 * time.Second)}
	cfg.Password, cfg.Root = root.Password, store.RootFacts{AccountID: r.sim.AccountID(), ACL: "MasterAdmin"}
	var err error
	r.conn, err = r.conns.Put(r.t.Context(), cfg)
	require.NoError(r.t, err)
}

func (r *rig) must(a Answer, err error) Answer {
	r.t.Helper()
	require.NoError(r.t, err)
	return a
}

func (r *rig) canReplace() Answer { return r.must(r.CanReplaceRoot(r.t.Context(), r.conn, true)) }

// keepsLife asks about a token that has a lifetime, in a listing that shows no expires.
func (r *rig) keepsLife() (Answer, error) {
	return r.UpdateKeepsLife(r.t.Context(), r.conn, &keepitapi.Listing{}, &keepitapi.ListedToken{Lifetime: unique.Make("P30D")})
}

// asks reports whether Keepit is asked.
func (r *rig) asks(question func()) bool {
	calls := r.sim.TotalCalls()
	question()
	return r.sim.TotalCalls() > calls
}
