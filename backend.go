// Package keepit is a Vault secrets engine that issues Keepit API tokens under
// leases. docs/contributors/architecture.md describes its parts.
package keepit

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/admin/health"
	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/admin/setup"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/connection/subaccounts"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/issuing"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/tokens/readback"
	"vault-plugin-secrets-keepit/internal/tokens/reconcile"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
	"vault-plugin-secrets-keepit/internal/vault/metrics"
	"vault-plugin-secrets-keepit/internal/vault/route"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

const backendHelp = `
The Keepit secrets engine issues Keepit API tokens under Vault leases.

Write a Keepit host and admin credentials to config, define a role under
roles/, then read creds/<role> for a token that ends with its lease.

  vault write keepit/config @config.json
  vault write keepit/roles/backup-reader acl=Audit ttl=1h lifetime=24h
  vault read keepit/creds/backup-reader
`

// backend is one mount. Mounts of one process share nothing.
type backend struct {
	*framework.Backend

	// stop ends all work in the background.
	stop context.CancelFunc
	jobs *pace.Jobs
	// site is the server's own.
	site string

	view        *server.View
	events      *server.Events
	issuerID    *store.IssuerID
	roles       *store.Roles
	staticRoles *store.StaticRoles
	ledger      *ledger.Ledger
	conns       *connection.Source
	directory   *subaccounts.Directory
	inventory   *inventory.Inventory
	counters    *metrics.Mount

	issuer      *issuing.Issuer
	revoker     *revocation.Revoker
	sweeper     *revocation.Sweeper
	reconciler  *reconcile.Reconciler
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
func FactoryWith(roundTripper RoundTripper) logical.Factory {
	return FactoryIn(os.Getenv, roundTripper)
}

// FactoryIn is FactoryWith in another environment than the process's.
func FactoryIn(getenv func(name string) string, roundTripper RoundTripper) logical.Factory {
	return func(ctx context.Context, conf *logical.BackendConfig) (logical.Backend, error) {
		if conf == nil || conf.StorageView == nil || conf.System == nil {
			return nil, errors.New("the engine needs a storage view and a system view")
		}
		b := &backend{Backend: &framework.Backend{}, issuerID: store.NewIssuerID(conf.StorageView)}
		b.site = strings.TrimSpace(getenv(store.SiteVariable))

		own := *conf
		// The server names the lines of a multiplexed process after the mount that started it.
		own.Logger = cmp.Or(conf.Logger, hclog.NewNullLogger()).With("issuer_id", b.issuerID)
		b.view = server.NewView(conf.System, own.Logger)
		own.System = b.view
		if err := b.Setup(ctx, &own); err != nil {
			return nil, err
		}
		b.build(b.issuerID.GuardedStorage(), roundTripper)
		b.declare()
		return b, nil
	}
}

// declare tells the SDK of the routes and the callbacks.
func (b *backend) declare() {
	b.Help = strings.TrimSpace(backendHelp)
	b.BackendType = logical.TypeLogical
	b.RunningVersion = Version
	b.PathsSpecial = &logical.Paths{
		SealWrapStorage: []string{store.ConfigKey, store.StaticRolePrefix},
		// Leases belong to one cluster, and so do the records of their tokens.
		LocalStorage: []string{store.LedgerPrefix, store.IssuerKey},
	}
	b.Paths = slices.Concat(
		b.configPaths(),
		b.rotateRootPaths(),
		b.rolePaths(),
		b.credsPaths(),
		b.tokenPaths(),
		b.revokeTokensPaths(),
		b.tidyPaths(),
		b.staticRolePaths(),
		b.staticCredsPaths(),
		b.statusPaths(),
		b.selftestPaths(),
		b.accountPaths(),
		b.metricsPaths(),
	)
	b.Secrets = []*framework.Secret{b.tokenSecret()}
	b.InitializeFunc = b.initialize
	b.PeriodicFunc = b.periodic
	b.Invalidate = b.invalidate
	b.Clean = b.clean
}

// build makes the parts, from the bottom up.
func (b *backend) build(storage logical.Storage, roundTripper RoundTripper) {
	lifetime, stop := context.WithCancel(context.Background())
	logger := b.Logger()
	b.stop = stop
	b.jobs = pace.NewJobs(lifetime)
	b.counters = metrics.New()
	events := server.NewEvents(b.Backend, b.eventsAreDisabled, logger)
	b.events = events

	b.roles = store.NewRoles(storage)
	b.staticRoles = store.NewStaticRoles(storage)
	b.ledger = ledger.New(store.NewRecords(storage), logger)
	b.conns = connection.NewSource(lifetime, store.NewConfigEntry(storage), dialler(roundTripper, b.counters, b.site))
	b.directory = subaccounts.NewDirectory(lifetime)
	b.inventory = inventory.New(b.conns, b.issuerID, b.ledger, b.staticRoles)

	b.revoker = revocation.New(revocation.Parts{
		Conns:     b.conns,
		Ledger:    b.ledger,
		Inventory: b.inventory,
		Directory: b.directory,
		Events:    events,
		Logger:    logger,
	})
	b.sweeper = revocation.NewSweeper(b.revoker, logger)
	minter := mint.New(b.conns, b.ledger, b.issuerID, b.revoker, logger)
	readBacks := readback.New(lifetime, b.ledger, b.revoker, b.jobs, logger)
	b.issuer = issuing.New(issuing.Parts{
		Conns:     b.conns,
		Ledger:    b.ledger,
		Roles:     b.roles,
		Directory: b.directory,
		Minter:    minter,
		ReadBacks: readBacks,
		View:      b.view,
		Events:    events,
		Counters:  b.counters,
	})
	b.reconciler = reconcile.New(reconcile.Parts{
		Conns:     b.conns,
		Ledger:    b.ledger,
		Roles:     b.roles,
		Directory: b.directory,
		Inventory: b.inventory,
		Revoker:   b.revoker,
	})

	probes := probe.New(b.conns, minter, b.view)
	driver := rotation.NewDriver(b.conns, probes, b.view, events, logger)
	b.root = rotation.NewRoot(driver, b.ledger, minter)
	b.statics = rotation.NewStatics(driver, b.staticRoles, b.inventory)

	b.selftests = selftest.NewRunner(b.conns, probes)
	b.roleSetup = setup.NewRoles(b.conns, b.roles, b.view, events)
	b.configSetup = setup.NewConfig(setup.ConfigParts{
		Conns:     b.conns,
		IssuerID:  b.issuerID,
		Inventory: b.inventory,
		Statics:   b.statics,
		Revoker:   b.revoker,
		View:      b.view,
		Events:    events,
		Site:      b.site,
	})
	b.health = health.NewChecker(health.Parts{
		Conns:     b.conns,
		IssuerID:  b.issuerID,
		Ledger:    b.ledger,
		ReadBacks: readBacks,
		Sweeper:   b.sweeper,
		Root:      b.root,
		Statics:   b.statics,
		Issuer:    b.issuer,
		Selftests: b.selftests,
	})
}

// eventsAreDisabled ignores a config that cannot be read, as an event never fails a request.
func (b *backend) eventsAreDisabled(ctx context.Context) bool {
	conn, _ := b.conns.Find(ctx)
	return conn != nil && conn.DisableEvents
}

// HandleExistenceCheck leaves the body out. The SDK would check it here, where
// Vault turns a mistake in it into an internal error.
func (b *backend) HandleExistenceCheck(ctx context.Context, req *logical.Request) (checked, found bool, err error) {
	bare := *req
	bare.Data = nil
	return b.Backend.HandleExistenceCheck(ctx, &bare)
}

// HandleRequest leaves the checking of fields to the routes.
func (b *backend) HandleRequest(ctx context.Context, req *logical.Request) (*logical.Response, error) {
	return b.Backend.HandleRequest(route.Shield(ctx, req))
}

func (b *backend) invalidate(_ context.Context, key string) {
	switch {
	case key == store.ConfigKey:
		b.conns.Invalidate()
	case key == store.IssuerKey:
		b.issuerID.Invalidate()
	case strings.HasPrefix(key, store.RolePrefix):
		b.roles.Invalidate(strings.TrimPrefix(key, store.RolePrefix))
	case strings.HasPrefix(key, store.StaticRolePrefix):
		b.staticRoles.Invalidate(strings.TrimPrefix(key, store.StaticRolePrefix))
	case strings.HasPrefix(key, store.LedgerPrefix):
		b.ledger.Invalidate()
	}
}
