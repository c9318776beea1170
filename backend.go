// Package keepit is a Vault secrets engine that issues Keepit API tokens under
// leases. docs/architecture.md describes its parts.
package keepit

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/selftest"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens"
)

const backendHelp = `
The Keepit secrets engine issues Keepit API tokens under Vault leases.

Write a Keepit host and admin credentials to config, define a role under
roles/, then read creds/<role> for a token that ends with its lease.
`

// backend is one mount. Mounts of one process share nothing.
type backend struct {
	*framework.Backend

	// lifetime ends with the mount, and with it all work in the background.
	lifetime context.Context
	stop     context.CancelFunc

	conns         *connection.Source
	roles         *store.Roles
	changingRoles pace.Lock
	staticRoles   store.StaticRoles
	issuer        *store.Issuer
	ledger        *ledger.Ledger
	statics       *rotation.Statics
	holdings      *tokens.Holdings
	revoker       *tokens.Revoker
	minter        *tokens.Minter
	issuing       *tokens.Issuer
	sweeper       *tokens.Sweeper
	tidier        *tokens.Tidier
	root          *rotation.Root
	selftests     *selftest.Runner
	view          *server.View
	events        *server.Events
	passwords     server.Passwords
}

// Factory returns the engine for one mount.
func Factory(ctx context.Context, conf *logical.BackendConfig) (logical.Backend, error) {
	b, err := newBackend(ctx, conf, keepitapi.NewHTTPTransport)
	if err != nil {
		return nil, err
	}
	return b, nil
}

func newBackend(ctx context.Context, conf *logical.BackendConfig, roundTripper func(caCert string) http.RoundTripper) (*backend, error) {
	if conf == nil || conf.StorageView == nil || conf.System == nil {
		return nil, errors.New("the engine needs a storage view and a system view")
	}
	b := &backend{}
	b.Backend = &framework.Backend{
		Help:           strings.TrimSpace(backendHelp),
		BackendType:    logical.TypeLogical,
		RunningVersion: Version,
		PathsSpecial: &logical.Paths{
			SealWrapStorage: []string{store.ConfigKey, store.StaticRolePrefix},
			// Leases belong to one cluster, and so do the records of their tokens.
			LocalStorage: []string{store.LedgerPrefix, store.IssuerKey},
		},
		Paths: slices.Concat(
			b.configPaths(), b.rotateRootPaths(), b.rolePaths(), b.credsPaths(), b.tokenPaths(), b.tidyPaths(),
			b.staticRolePaths(), b.staticCredsPaths(), b.statusPaths(), b.selftestPaths(),
		),
		Secrets:        []*framework.Secret{b.tokenSecret()},
		InitializeFunc: b.initialize,
		PeriodicFunc:   b.periodic,
		Invalidate:     b.invalidate,
		Clean:          b.clean,
	}
	own := *conf
	b.view = server.NewView(conf.System)
	own.System = b.view
	if err := b.Setup(ctx, &own); err != nil {
		return nil, err
	}

	b.events, b.passwords = server.NewEvents(b.Backend, b.Logger()), server.NewPasswords(b.view)
	b.lifetime, b.stop = context.WithCancel(context.Background())
	b.conns = connection.NewSource(b.lifetime, store.NewConfigEntry(conf.StorageView), dialler(roundTripper))
	b.roles, b.changingRoles = store.NewRoles(conf.StorageView), pace.NewLock()
	b.staticRoles = store.NewStaticRoles(conf.StorageView)
	b.issuer = store.NewIssuer(conf.StorageView)
	b.ledger = ledger.New(store.NewRecords(conf.StorageView), b.Logger())
	b.holdings = tokens.NewHoldings(b.ledger, b.staticRoles)
	b.revoker = tokens.NewRevoker(b.conns, b.ledger, b.issuer, b.events)
	b.minter = tokens.NewMinter(b.conns, b.ledger, b.issuer, b.revoker, b.Logger())
	b.issuing = tokens.NewIssuer(b.conns, b.ledger, b.roles, b.minter, b.view, b.events)
	b.sweeper = tokens.NewSweeper(b.ledger, b.revoker, b.events, b.Logger())
	b.tidier = tokens.NewTidier(b.conns, b.ledger, b.issuer, b.roles, b.staticRoles, b.revoker)
	b.root = rotation.NewRoot(b.conns, b.ledger, b.minter, b.passwords, b.events, b.Logger())
	b.statics = rotation.NewStatics(b.conns, b.staticRoles, b.holdings, b.passwords, b.events, b.Logger())
	b.selftests = selftest.NewRunner(b.conns, b.minter, b.passwords)
	return b, nil
}

// initialize only gets a head start: whatever it leaves undone is done on first use.
func (b *backend) initialize(ctx context.Context, _ *logical.InitializationRequest) error {
	if !b.view.IsActive() {
		return nil
	}
	if _, err := b.issuer.ID(ctx); err != nil {
		b.Logger().Warn("the issuer id is not ready yet", "error", err)
	}
	go func() {
		if err := b.ledger.ReadAll(b.lifetime); err != nil && b.lifetime.Err() == nil {
			b.Logger().Warn("the ledger is not loaded yet; the next sweep goes on with it", "error", err)
		}
	}()
	return nil
}

func (b *backend) invalidate(_ context.Context, key string) {
	switch {
	case key == store.ConfigKey:
		b.conns.Invalidate()
	case key == store.IssuerKey:
		b.issuer.Invalidate()
	case strings.HasPrefix(key, store.RolePrefix):
		b.roles.Invalidate(strings.TrimPrefix(key, store.RolePrefix))
	case strings.HasPrefix(key, store.LedgerPrefix):
		b.ledger.Invalidate()
	}
}

func (b *backend) clean(context.Context) {
	b.stop()
	b.conns.Close()
}
