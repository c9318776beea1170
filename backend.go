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
	"vault-plugin-secrets-keepit/internal/health"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/route"
	"vault-plugin-secrets-keepit/internal/selftest"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/setup"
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

	view        *server.View
	issuerID    *store.Issuer
	roles       *store.Roles
	staticRoles store.StaticRoles
	ledger      *ledger.Ledger
	conns       *connection.Source

	issuer      *tokens.Issuer
	revoker     *tokens.Revoker
	sweeper     *tokens.Sweeper
	tidier      *tokens.Tidier
	root        *rotation.Root
	statics     *rotation.Statics
	selftests   *selftest.Runner
	configSetup *setup.Config
	roleSetup   *setup.Roles
	health      *health.Checker
}

// Factory returns the engine for one mount.
func Factory(ctx context.Context, conf *logical.BackendConfig) (logical.Backend, error) {
	return FactoryWith(keepitapi.NewHTTPTransport)(ctx, conf)
}

// FactoryWith is Factory with another way to reach Keepit than the network.
func FactoryWith(roundTripper func(caCert string) http.RoundTripper) logical.Factory {
	return func(ctx context.Context, conf *logical.BackendConfig) (logical.Backend, error) {
		if conf == nil || conf.StorageView == nil || conf.System == nil {
			return nil, errors.New("the engine needs a storage view and a system view")
		}
		b := &backend{view: server.NewView(conf.System)}
		b.declare()
		own := *conf
		own.System = b.view
		if err := b.Setup(ctx, &own); err != nil {
			return nil, err
		}
		b.build(conf.StorageView, roundTripper)
		return b, nil
	}
}

// declare tells the SDK of the routes and the callbacks.
func (b *backend) declare() {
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
}

// build makes the parts, from the bottom up.
func (b *backend) build(storage logical.Storage, roundTripper func(caCert string) http.RoundTripper) {
	b.lifetime, b.stop = context.WithCancel(context.Background())
	logger := b.Logger()
	events, passwords := server.NewEvents(b.Backend, logger), server.NewPasswords(b.view)

	b.issuerID, b.roles, b.staticRoles = store.NewIssuer(storage), store.NewRoles(storage), store.NewStaticRoles(storage)
	b.ledger = ledger.New(store.NewRecords(storage), logger)
	b.conns = connection.NewSource(b.lifetime, store.NewConfigEntry(storage), dialler(roundTripper))

	holdings := tokens.NewHoldings(b.ledger, b.staticRoles)
	b.revoker = tokens.NewRevoker(b.conns, b.ledger, b.issuerID, events)
	minter := tokens.NewMinter(b.conns, b.ledger, b.issuerID, b.revoker, logger)
	b.issuer = tokens.NewIssuer(b.conns, b.ledger, b.roles, minter, b.view, events)
	b.sweeper = tokens.NewSweeper(b.ledger, b.revoker, events, logger)
	b.tidier = tokens.NewTidier(b.conns, b.ledger, b.issuerID, b.roles, b.staticRoles, b.revoker)

	b.root = rotation.NewRoot(b.conns, b.ledger, minter, passwords, events, logger)
	b.statics = rotation.NewStatics(b.conns, b.staticRoles, holdings, minter, passwords, events, logger)
	b.selftests = selftest.NewRunner(b.conns, minter, passwords)
	b.configSetup = setup.NewConfig(b.conns, holdings, passwords, events)
	b.roleSetup = setup.NewRoles(b.conns, b.roles, b.view, events)
	b.health = health.NewChecker(b.conns, b.issuerID, b.ledger, b.issuer, b.sweeper, b.root, b.statics)
}

// HandleExistenceCheck leaves the body out. The SDK would check it here, where
// Vault turns a mistake in it into an internal error.
func (b *backend) HandleExistenceCheck(ctx context.Context, req *logical.Request) (checked, found bool, err error) {
	bare := *req
	bare.Data = nil
	return b.Backend.HandleExistenceCheck(ctx, &bare)
}

// HandleRequest keeps a password out of the SDK's errors.
func (b *backend) HandleRequest(ctx context.Context, req *logical.Request) (*logical.Response, error) {
	if refusal := route.Refusal(req); refusal != nil {
		return refusal, nil
	}
	return b.Backend.HandleRequest(ctx, req)
}

// initialize only gets a head start: whatever it leaves undone is done on first use.
func (b *backend) initialize(ctx context.Context, _ *logical.InitializationRequest) error {
	if !b.view.IsActive() {
		return nil
	}
	if _, err := b.issuerID.ID(ctx); err != nil {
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
		b.issuerID.Invalidate()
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
