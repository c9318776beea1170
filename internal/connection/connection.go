// Package connection keeps the client in use for the mount's config. It signs
// calls as the root across a rotation, never repeats a rejected password in a
// loop, and lets callers share listings.
package connection

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"vault-plugin-secrets-keepit/internal/base/memo"
	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/connection/signin"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/store"
)

// Conn is one version of the config, with a client that signs as its root.
// The config in it is never changed.
type Conn struct {
	store.Config
	Client keepitapi.Client

	source *Source
	// transport outlives a change of the root's credentials.
	transport *keepitapi.Transport
}

// sameTransport reports whether two configs agree on all that a transport is built from.
func sameTransport(c, other *store.Config) bool {
	return c.Host == other.Host &&
		c.AccountID == other.AccountID &&
		c.Site == other.Site &&
		c.CACert == other.CACert &&
		c.RequestTimeout == other.RequestTimeout &&
		c.RateLimit == other.RateLimit &&
		c.MaxConnections == other.MaxConnections
}

// Source stores the config and keeps a connection ready for it.
type Source struct {
	stored   store.ConfigEntry
	lifetime context.Context
	dial     Dialler

	// changing lets one config write or root rotation run at a time.
	changing pace.Lock
	// moving keeps an issue from slipping between the count of live tokens and
	// a change of host or account. It is never held across a call to Keepit.
	moving  sync.RWMutex
	gate    *semaphore.Weighted
	signIns signin.Guards

	listings  *memo.Memory[accountKey, *evidence.TimedListing]
	roleLists *memo.Memory[accountKey, []keepitapi.Role]
	// shown has which API tokens each account's last whole listing had.
	shown *memo.Memory[accountKey, evidence.Shown]

	mu      sync.Mutex
	current atomic.Pointer[Conn] // nil when it must be read from storage
	last    atomic.Pointer[Conn] // for its transport
}

// Dialler builds the way to Keepit that a config asks for.
type Dialler func(*store.Config) *keepitapi.Transport

// NewSource returns the source of a mount's connections. Work in the
// background ends with lifetime.
func NewSource(lifetime context.Context, stored store.ConfigEntry, dial Dialler) *Source {
	return &Source{
		stored:    stored,
		lifetime:  lifetime,
		dial:      dial,
		changing:  pace.NewLock(),
		gate:      semaphore.NewWeighted(wholeGate),
		listings:  memo.New[accountKey, *evidence.TimedListing](lifetime, listReuse).Bulky(),
		roleLists: memo.New[accountKey, []keepitapi.Role](lifetime, listReuse),
		shown:     memo.New[accountKey, evidence.Shown](lifetime, shownMemory),
	}
}

// Key is what every answer of Keepit depends on: where it was asked, and by whom.
type Key struct {
	Host    endpoint.URL
	Account string
	Root    string
}

// Key belongs in the key of whatever is remembered of Keepit.
func (c *Conn) Key() Key {
	return Key{Host: c.Host, Account: c.AccountID, Root: c.Username}
}

// Lifetime ends with the mount.
func (s *Source) Lifetime() context.Context { return s.lifetime }

// Detach returns a context for work that must not end with its request. It ends with the mount.
func (s *Source) Detach(limit time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeout(s.lifetime, limit)
}

// BeginChange waits for the turn to write the config or rotate the root, and
// then does what Find does. The caller calls done whatever the error.
func (s *Source) BeginChange(ctx context.Context) (conn *Conn, done func(), err error) {
	if err := s.changing.Acquire(ctx); err != nil {
		return nil, func() {}, err
	}
	conn, err = s.Find(ctx)
	return conn, s.changing.Release, err
}

// Move runs a change of host or account while no Steady is running.
func (s *Source) Move(change func() error) error {
	s.moving.Lock()
	defer s.moving.Unlock()
	return change()
}

// Steady runs work, unless the mount has moved since conn was got. work must not call Keepit.
func (s *Source) Steady(ctx context.Context, conn *Conn, work func() error) error {
	s.moving.RLock()
	defer s.moving.RUnlock()
	latest, err := s.Get(ctx)
	if err != nil {
		return err
	}
	if latest.Host != conn.Host || latest.AccountID != conn.AccountID {
		return problem.Limitedf("the mount's config changed during the request; try again")
	}
	if err := latest.CheckOpen(); err != nil {
		return err
	}
	return work()
}

// Try returns a client for a config that is not stored yet.
func (s *Source) Try(cfg *store.Config) (client keepitapi.Client, done func()) {
	transport := s.dial(cfg)
	root := keepitapi.Credentials{Username: cfg.Username, Password: cfg.Password}
	return transport.Client(root), transport.Close
}

// Get returns the connection, and fails if the mount has no config.
func (s *Source) Get(ctx context.Context) (*Conn, error) {
	if conn := s.current.Load(); conn != nil {
		return conn, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if conn := s.current.Load(); conn != nil {
		return conn, nil
	}
	cfg, err := s.stored.Get(ctx)
	if err != nil {
		return nil, err
	}
	if cfg == nil {
		return nil, ErrNotConfigured
	}
	return s.install(*cfg), nil
}

// Find is Get for callers that can do without a config; it then returns nil.
func (s *Source) Find(ctx context.Context) (*Conn, error) {
	conn, err := s.Get(ctx)
	if errors.Is(err, ErrNotConfigured) {
		return nil, nil
	}
	return conn, err
}

// Ready is Get for callers that need the account id, which a config written
// with verify_connection=false may lack.
func (s *Source) Ready(ctx context.Context) (*Conn, error) {
	conn, err := s.Get(ctx)
	if err != nil || conn.AccountID != "" {
		return conn, err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	if err := s.changing.Acquire(ctx); err != nil {
		return nil, problem.Upstreamf("the account id is still being looked up at Keepit: %w", err)
	}
	defer s.changing.Release()
	conn, err = s.Get(ctx)
	if err != nil || conn.AccountID != "" {
		return conn, err
	}
	cfg := conn.Config
	if cfg.AccountID, err = conn.Client.WhoAmI(ctx); err != nil {
		return nil, err
	}
	cfg.Root.AccountID = cfg.AccountID
	return s.Put(ctx, cfg)
}

// Put stores a config. The caller has begun a change.
func (s *Source) Put(ctx context.Context, cfg store.Config) (*Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.stored.Put(ctx, &cfg); err != nil {
		// A write that failed may still have landed. Only storage knows.
		s.current.Store(nil)
		return nil, err
	}
	return s.install(cfg), nil
}

// Delete deletes the config. The caller has begun a change.
func (s *Source) Delete(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current.Store(nil)
	return s.stored.Delete(ctx)
}

// Invalidate has the config read from storage again.
func (s *Source) Invalidate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current.Store(nil)
}

// Close closes the connections that are not in use.
func (s *Source) Close() {
	if last := s.last.Load(); last != nil {
		last.transport.Close()
	}
}

func (s *Source) install(cfg store.Config) *Conn {
	conn := &Conn{Config: cfg, source: s}
	if last := s.last.Load(); last != nil && sameTransport(&last.Config, &cfg) {
		conn.transport = last.transport
	} else {
		s.Close()
		conn.transport = s.dial(&cfg)
	}
	conn.Client = conn.transport.Client(rootIdentity{connections: s, origin: conn})
	s.last.Store(conn)
	s.current.Store(conn)
	return conn
}

// ErrNotConfigured is a mount without a config.
var ErrNotConfigured = problem.Invalidf(
	"the mount is not configured; write host, username and password to its config path")
