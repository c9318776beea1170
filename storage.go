package keepit

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/endpoint"
	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// Every storage key and every stored type is in this file. A change that an
// older release would misread needs a new format and a migration.
const (
	storageFormat = 1

	configKey        = "config"
	rolePrefix       = "roles/"
	staticRolePrefix = "static-roles/"
	issuerKey        = "issuer"
	ledgerPrefix     = "ledger/" // then the role, a slash and the token's id
)

var (
	errUnreadableEntry = errors.New("cannot be read")
	// A damaged entry can be deleted. One of a newer format is left for the plugin that wrote it.
	errDamagedEntry = fmt.Errorf("%w: it is damaged", errUnreadableEntry)
)

// versioned is part of everything that is stored.
type versioned struct {
	Format int `json:"format"`
}

func (v *versioned) stamp() { v.Format = storageFormat }

// config is the mount's Keepit login and its settings.
type config struct {
	versioned
	Host     endpoint.URL `json:"host"`
	Username string       `json:"username"`
	managedPassword
	AccountID      string        `json:"account_id"`
	CACert         string        `json:"ca_cert,omitempty"`
	RequestTimeout period.Period `json:"request_timeout"`
	RateLimit      float64       `json:"rate_limit,omitempty"`
	AllowedACLs    []string      `json:"allowed_acls,omitempty"`
	PasswordPolicy string        `json:"password_policy,omitempty"`
	RotationPeriod period.Period `json:"rotation_period,omitzero"`

	Root rootFacts `json:"root,omitzero"`
	// WrittenAt is when an operator last gave new credentials.
	WrittenAt time.Time `json:"written_at"`
	// Retired holds digests of operators' passwords that Vault rotated away, oldest first.
	Retired []digest `json:"retired,omitempty"`
}

// rootFacts is what Keepit last said of the mount's credentials.
type rootFacts struct {
	Kind      rootKind  `json:"kind,omitempty"`
	AccountID string    `json:"account_id,omitempty"`
	ACL       string    `json:"acl,omitempty"`
	CreatedAt time.Time `json:"created_at,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	CheckedAt time.Time `json:"checked_at,omitzero"`
	// Unrenewable is set when the last rotation did not move the expiry.
	Unrenewable bool `json:"unrenewable,omitempty"`
}

type rootKind string

const (
	rootUnknown rootKind = ""
	rootLogin   rootKind = "login"
	rootToken   rootKind = "api_token"
)

func (k rootKind) String() string { return cmp.Or(string(k), "unknown") }

// digest recognises a password without holding it.
type digest struct {
	Salt string `json:"salt"`
	Sum  []byte `json:"sum"`
}

// managedPassword is a password that Vault changes in place.
type managedPassword struct {
	Password     string    `json:"password"`
	LastRotation time.Time `json:"last_rotation,omitzero"`
	// Pending is stored before Keepit is asked to take it.
	Pending string `json:"pending_password,omitempty"`
	// Unanswered counts the changes that were sent and may land until LandsBy.
	Unanswered int       `json:"unanswered,omitempty"`
	LandsBy    time.Time `json:"lands_by,omitzero"`
}

// role says what tokens creds/<name> issues.
type role struct {
	versioned
	Name             string                `json:"name"`
	ACL              string                `json:"acl"`
	AllowedACLs      []string              `json:"allowed_acls,omitempty"`
	Lifetime         period.Period         `json:"lifetime,omitzero"`
	Expires          time.Time             `json:"expires,omitzero"`
	SingleUse        bool                  `json:"singleuse,omitempty"`
	TTL              period.Period         `json:"ttl,omitzero"`
	MaxTTL           period.Period         `json:"max_ttl,omitzero"`
	Descr            nametemplate.Template `json:"descr,omitzero"`
	CredentialMode   credentialMode        `json:"credential_mode"`
	UsernameTemplate nametemplate.Template `json:"username_template,omitzero"`
	PasswordPolicy   string                `json:"password_policy,omitempty"`
	AccountID        string                `json:"account_id,omitempty"`
	MaxTokens        int                   `json:"max_tokens,omitempty"`
}

// credentialMode says who makes a token's name and password.
type credentialMode string

const (
	modeGenerated credentialMode = "generated" // Keepit
	modeAssigned  credentialMode = "assigned"  // Vault
)

// staticRole is an existing API token whose password Vault changes.
type staticRole struct {
	versioned
	Name      string       `json:"name"`
	Host      endpoint.URL `json:"host"`
	AccountID string       `json:"account_id"`
	Username  string       `json:"username"`
	managedPassword
	RotationPeriod period.Period `json:"rotation_period"`
	PasswordPolicy string        `json:"password_policy,omitempty"`
}

// issuer tells this mount's tokens from those of any other mount or cluster.
type issuer struct {
	versioned
	ID string `json:"id"`
}

// record is the ledger's account of one token. It holds no secret.
type record struct {
	versioned
	ID        string       `json:"id"`
	Role      string       `json:"role"`
	State     recordState  `json:"state"`
	Host      endpoint.URL `json:"host"`
	AccountID string       `json:"account_id"`
	Username  string       `json:"username,omitempty"`
	ACL       string       `json:"acl,omitempty"`
	SingleUse bool         `json:"singleuse,omitempty"`
	Requester requester    `json:"requester,omitzero"`
	// IssuedAt is when Keepit replied or, while the record is pending, was about to be asked.
	IssuedAt time.Time `json:"issued_at"`
	// ByDate is set if the token's limit was sent as expires, and not as lifetime.
	ByDate bool `json:"by_date,omitempty"`
	// Keepit starts a lifetime at some moment between the request and its reply,
	// so the token ends between ExpiresAt and EndedBy. Both are zero for a root
	// without an expiry.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	EndedBy   time.Time `json:"ended_by,omitzero"`
	// LeasedUntil is the latest that the lease can end unless it is renewed.
	LeasedUntil time.Time `json:"leased_until,omitzero"`
}

type recordState string

const (
	// statePending: Keepit was or will be asked, and the token's name is not known.
	statePending recordState = "pending"
	// stateLive: the token was handed out under a lease.
	stateLive recordState = "live"
	// stateRevoking: the token is to be deleted.
	stateRevoking recordState = "revoking"
)

// requester is the Vault identity that asked for a token.
type requester struct {
	DisplayName string `json:"display_name,omitempty"`
	EntityID    string `json:"entity_id,omitempty"`
	RequestID   string `json:"request_id,omitempty"`
}

// leaseData is what Vault keeps with a lease. It points to the record.
type leaseData struct {
	versioned
	Role    string `json:"role"`
	TokenID string `json:"token_id"`
	// TTL is the shorter lease that the request asked for, if it did.
	TTL period.Period `json:"ttl,omitzero"`
}

func recordKey(role, id string) string { return ledgerPrefix + role + "/" + id }

// load returns the entry at key, or nil if there is none.
func load[T any](ctx context.Context, storage logical.Storage, key string) (*T, error) {
	entry, err := storage.Get(ctx, key)
	if err != nil {
		return nil, fmt.Errorf("reading %s from storage: %w", key, err)
	}
	if entry == nil {
		return nil, nil
	}
	return decode[T]("the stored entry "+key, entry.Value)
}

func decode[T any](what string, data []byte) (*T, error) {
	var header versioned
	var value T
	// The format is read alone, as a newer one may not fit today's types.
	// The decoder's errors may quote a secret and are left out.
	switch err := json.Unmarshal(data, &header); {
	case err == nil && header.Format > storageFormat:
		return nil, fmt.Errorf("%s %w: it has format %d, and plugin %s reads up to format %d; run the newer plugin that wrote it",
			what, errUnreadableEntry, header.Format, Version, storageFormat)
	case err != nil || header.Format < 1 || json.Unmarshal(data, &value) != nil:
		return nil, fmt.Errorf("%s %w", what, errDamagedEntry)
	}
	return &value, nil
}

// store and erase outlast a cancelled request: a write that was given up on
// could still land, and its outcome would then be unknown.
func store(ctx context.Context, storage logical.Storage, key string, value interface{ stamp() }) error {
	value.stamp()
	data, err := json.Marshal(value)
	if err == nil {
		err = storage.Put(context.WithoutCancel(ctx), &logical.StorageEntry{Key: key, Value: data})
	}
	if err != nil {
		return fmt.Errorf("writing %s to storage: %w", key, err)
	}
	return nil
}

func erase(ctx context.Context, storage logical.Storage, key string) error {
	if err := storage.Delete(context.WithoutCancel(ctx), key); err != nil {
		return fmt.Errorf("deleting %s from storage: %w", key, err)
	}
	return nil
}

func listKeys(ctx context.Context, storage logical.Storage, prefix string) ([]string, error) {
	keys, err := storage.List(ctx, prefix)
	if err != nil {
		return nil, fmt.Errorf("listing %s in storage: %w", prefix, err)
	}
	return keys, nil
}
