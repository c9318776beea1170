// Package parts puts the engine's lower parts together in front of the
// simulator, for the tests of packages that need no mount.
package parts

import (
	"cmp"
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// Host is where the parts reach the simulator.
const Host = "https://keepit.test"

// Parts are configured with the simulator's root.
type Parts struct {
	Sim       *keepitsim.Simulator
	Storage   *logical.InmemStorage
	Conns     *connection.Source
	Conn      *connection.Conn
	StoredID  *store.IssuerID
	IssuerID  string
	Ledger    *ledger.Ledger
	Statics   *store.StaticRoles
	Inventory *inventory.Inventory
	Events    *server.Events
}

// Run runs a subtest in fake time. edit, if there is one, changes the config.
func Run(t *testing.T, name string, s keepitsim.Switches, edit func(*store.Config), test func(*testing.T, *Parts)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(t, build(t, s, edit)) })
	})
}

func build(t *testing.T, s keepitsim.Switches, edit func(*store.Config)) *Parts {
	p := &Parts{
		Sim:     keepitsim.New(keepitsim.Options{Seed: 1, Switches: s}),
		Storage: &logical.InmemStorage{},
	}
	p.Conns = connection.NewSource(t.Context(), store.NewConfigEntry(p.Storage), p.dial)

	cfg := store.Config{
		Host:            Host,
		Username:        p.Sim.Root().Name,
		ManagedPassword: store.ManagedPassword{Password: p.Sim.Root().Password},
		AccountID:       p.Sim.AccountID(),
		RequestTimeout:  period.Of(30 * time.Second),
		Root:            store.RootFacts{AccountID: p.Sim.AccountID(), CheckedAt: time.Now()},
	}
	if edit != nil {
		edit(&cfg)
	}
	var err error
	p.Conn, err = p.Conns.Put(t.Context(), cfg)
	require.NoError(t, err)

	p.StoredID = store.NewIssuerID(p.Storage)
	p.IssuerID, err = p.StoredID.Get(t.Context())
	require.NoError(t, err)

	p.Statics = store.NewStaticRoles(p.Storage)
	p.Ledger = ledger.New(store.NewRecords(p.Storage), hclog.NewNullLogger())
	p.Inventory = inventory.New(p.Conns, p.StoredID, p.Ledger, p.Statics)
	muted := func(context.Context) bool { return true }
	p.Events = server.NewEvents(logical.NewMockEventSender(), muted, hclog.NewNullLogger())
	return p
}

func (p *Parts) dial(cfg *store.Config) *keepitapi.Transport {
	return keepitapi.NewTransport(keepitapi.Settings{
		BaseURL:   Host,
		HTTP:      p.Sim.Transport(),
		Timeout:   cfg.Timeout(),
		PerSecond: cfg.RateLimit,
	})
}

// Marker returns the start of the description of the token with this id.
func (p *Parts) Marker(id string) string {
	return marker.Marker{Issuer: p.IssuerID, TokenID: id}.String()
}

// Token gives the simulator a token that lives an hour, and returns its live record, which is not stored.
func (p *Parts) Token(account string) *store.Record {
	id := marker.NewTokenID()
	now := time.Now()
	token := p.Sim.AddToken(keepitsim.Token{Account: account, Descr: p.Marker(id), ACL: "Audit", Lifetime: "PT1H"})
	return &store.Record{
		ID:          id,
		Role:        "reader",
		State:       store.Live,
		Host:        Host,
		AccountID:   cmp.Or(account, p.Sim.AccountID()),
		Username:    token.Name,
		ACL:         "Audit",
		IssuedAt:    now,
		ExpiresAt:   now.Add(time.Hour),
		EndedBy:     now.Add(time.Hour),
		LeasedUntil: now.Add(time.Hour),
		Listed:      true,
	}
}
