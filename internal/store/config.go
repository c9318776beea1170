package store

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/base/text/period"
)

// LongestTimeout is the most that a request_timeout may be.
const LongestTimeout = 10 * time.Minute

// Config is the mount's Keepit login and its settings.
type Config struct {
	versioned
	Host     endpoint.URL `json:"host"`
	Username string       `json:"username"`
	ManagedPassword
	AccountID      string        `json:"account_id"`
	CACert         string        `json:"ca_cert,omitempty"`
	RequestTimeout period.Period `json:"request_timeout"`
	RateLimit      float64       `json:"rate_limit,omitempty"`
	AllowedACLs    []string      `json:"allowed_acls,omitempty"`
	PasswordPolicy string        `json:"password_policy,omitempty"`

	ReadBack       ReadBack `json:"read_back,omitempty"`
	MaxConnections int      `json:"max_connections,omitempty"`
	DisableEvents  bool     `json:"disable_events,omitempty"`
	Timetable

	AllowedStaticACLs []string `json:"allowed_static_acls,omitempty"`
	// Site is the SiteVariable of the servers that may call Keepit. Empty is any.
	Site string `json:"site,omitempty"`

	Root     RootFacts     `json:"root,omitzero"`
	Teardown TeardownStage `json:"teardown,omitempty"`
	// TeardownBegan is set together with Teardown.
	TeardownBegan time.Time `json:"teardown_began,omitzero"`
	// WrittenAt is when an operator last gave new credentials.
	WrittenAt time.Time `json:"written_at"`
	// Retired holds digests of operators' passwords that Vault rotated away, oldest first.
	Retired []digest `json:"retired,omitempty"`
}

// TeardownStage is how far a teardown has come. It is empty if none was begun.
type TeardownStage string

// The stages of a teardown.
const (
	DeletingTokens TeardownStage = "tokens"
	DeletingRoot   TeardownStage = "root"
)

// CheckOpen refuses to make or rotate anything for a mount that is being torn down.
func (c *Config) CheckOpen() error {
	if c.Teardown != "" {
		return problem.Invalidf("the mount is being torn down; " +
			"finish that by deleting config with teardown=true, or call it off by writing config")
	}
	return nil
}

// SiteVariable names a server's site in its environment, which no snapshot carries.
const SiteVariable = "KEEPIT_VAULT_SITE"

// CheckSite fails if a server at the site own has only a copy of the mount.
func (c *Config) CheckSite(own string) error {
	if c.Site == "" || c.Site == own {
		return nil
	}
	return problem.Unavailablef("this is a copy of the mount, which never calls Keepit: "+
		"its site is %q, and this server's %s is %q; "+
		"if the variable is wrong, correct it and restart the server; "+
		"if the original is gone for good, write site=%[3]q force=true to config", c.Site, SiteVariable, own)
}

// ReadBack says what becomes of a token that is wider than its role, or of
// which a listing cannot tell.
type ReadBack string

// The modes of ReadBack.
const (
	Enforce ReadBack = ""       // the first is refused, the second goes out with a warning
	Strict  ReadBack = "strict" // both are refused
	Warn    ReadBack = "warn"   // both go out with a warning
)

func (m ReadBack) String() string { return cmp.Or(string(m), "enforce") }

// ConfigEntry is where the config is stored.
type ConfigEntry struct{ storage logical.Storage }

// NewConfigEntry returns the place of the mount's config.
func NewConfigEntry(storage logical.Storage) ConfigEntry { return ConfigEntry{storage} }

// Get returns the config, or nil if there is none.
func (e ConfigEntry) Get(ctx context.Context) (*Config, error) {
	return load[Config](ctx, e.storage, ConfigKey)
}

// Put stores the config.
func (e ConfigEntry) Put(ctx context.Context, c *Config) error {
	return save(ctx, e.storage, ConfigKey, c)
}

// Delete deletes the config.
func (e ConfigEntry) Delete(ctx context.Context) error { return erase(ctx, e.storage, ConfigKey) }

// Timeout is how long a request waits for Keepit.
func (c *Config) Timeout() time.Duration { return c.RequestTimeout.From(time.Now()) }

// IsOwn reports whether an account is the mount's or the root's, and so is no subaccount.
func (c *Config) IsOwn(account string) bool {
	return account == c.AccountID || account == c.Root.AccountID
}

// CheckAllowed checks acls against the mount's allowed_acls.
func (c *Config) CheckAllowed(acls ...string) error {
	for _, acl := range acls {
		if len(c.AllowedACLs) > 0 && !slices.Contains(c.AllowedACLs, acl) {
			return fmt.Errorf("%s is not in the mount's allowed_acls (%s)",
				problem.Quoted(acl), strings.Join(c.AllowedACLs, ", "))
		}
	}
	return nil
}
