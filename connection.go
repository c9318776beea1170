package keepit

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// connection is one version of the config, with a client that signs as its root.
// The config in it is never changed.
type connection struct {
	store.Config
	client keepitapi.Client
	*site

	rejections   pace.Failures
	pendingWorks atomic.Bool
}

// site is what outlives a change of the root's credentials.
type site struct {
	transport *keepitapi.Transport
	listings  *sharedListings
	readBacks readBackMemory
}

func sameSite(c *store.Config, other *store.Config) bool {
	return c.Host == other.Host && c.AccountID == other.AccountID && c.CACert == other.CACert &&
		c.RequestTimeout == other.RequestTimeout && c.RateLimit == other.RateLimit
}

// connections stores the config and keeps a connection ready for it.
type connections struct {
	stored   store.ConfigEntry
	lifetime context.Context
	dial     func(*store.Config) *keepitapi.Transport

	// changing lets one config write or root rotation run at a time.
	changing pace.Lock
	// moving keeps an issue from slipping between the count of live tokens and
	// a change of host or account. It is never held across a call to Keepit.
	moving sync.RWMutex
	gate   *rootGate

	mu      sync.Mutex
	current atomic.Pointer[connection] // nil when it must be read from storage
	last    *connection                // for its site
}

// get returns the connection, or errNotConfigured.
func (s *connections) get(ctx context.Context) (*connection, error) {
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
		return nil, errNotConfigured
	}
	return s.install(*cfg), nil
}

// find is get for callers that can do without a config; it then returns nil.
func (s *connections) find(ctx context.Context) (*connection, error) {
	conn, err := s.get(ctx)
	if errors.Is(err, errNotConfigured) {
		return nil, nil
	}
	return conn, err
}

// ready is get for callers that need the account id, which a config written
// with verify_connection=false may lack.
func (s *connections) ready(ctx context.Context) (*connection, error) {
	conn, err := s.get(ctx)
	if err != nil || conn.AccountID != "" {
		return conn, err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	if err := s.changing.Acquire(ctx); err != nil {
		return nil, problem.Upstreamf("the account id is still being looked up at Keepit: %w", err)
	}
	defer s.changing.Release()
	return s.withAccount(ctx)
}

// withAccount is ready for a caller that holds changing.
func (s *connections) withAccount(ctx context.Context) (*connection, error) {
	conn, err := s.get(ctx)
	if err != nil || conn.AccountID != "" {
		return conn, err
	}
	cfg := conn.Config
	if cfg.AccountID, err = conn.client.WhoAmI(ctx); err != nil {
		return nil, err
	}
	cfg.Root.AccountID = cfg.AccountID
	return s.put(ctx, cfg)
}

// put stores a config. The caller holds changing.
func (s *connections) put(ctx context.Context, cfg store.Config) (*connection, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.stored.Put(ctx, &cfg); err != nil {
		// A write that failed may still have landed. Only storage knows.
		s.current.Store(nil)
		return nil, err
	}
	return s.install(cfg), nil
}

func (s *connections) delete(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current.Store(nil)
	s.closeLast()
	return s.stored.Delete(ctx)
}

func (s *connections) invalidate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current.Store(nil)
}

func (s *connections) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closeLast()
}

func (s *connections) closeLast() {
	if s.last != nil {
		s.last.transport.Close()
		s.last = nil
	}
}

func (s *connections) install(cfg store.Config) *connection {
	conn := &connection{Config: cfg}
	if s.last != nil && sameSite(&s.last.Config, &cfg) {
		conn.site = s.last.site
	} else {
		s.closeLast()
		conn.site = &site{transport: s.dial(&cfg), listings: newSharedListings(s.lifetime)}
	}
	conn.client = conn.transport.Client(rootIdentity{s, conn})
	s.last = conn
	s.current.Store(conn)
	return conn
}

var errNotConfigured = problem.Invalidf("the mount is not configured; write host, username and password to its config path")
