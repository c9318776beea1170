package store

import (
	"slices"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/period"
)

// Roles are the mount's roles.
type Roles = Folder[Role]

// NewRoles returns the mount's roles.
func NewRoles(storage logical.Storage) *Roles {
	return &Roles{storage: storage, prefix: RolePrefix, nameOf: func(r *Role) string { return r.Name }}
}

// Role says what tokens creds/<name> issues.
type Role struct {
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
	CredentialMode   CredentialMode        `json:"credential_mode"`
	UsernameTemplate nametemplate.Template `json:"username_template,omitzero"`
	PasswordPolicy   string                `json:"password_policy,omitempty"`
	AccountID        string                `json:"account_id,omitempty"`
	MaxTokens        int                   `json:"max_tokens,omitempty"`
	Connectors       []string              `json:"connectors,omitempty"`
	AllowedAccounts  []string              `json:"allowed_account_ids,omitempty"`
	AccountRequired  bool                  `json:"account_required,omitempty"`
}

// CredentialMode says who makes a token's name and password.
type CredentialMode string

// The modes of CredentialMode.
const (
	ModeGenerated CredentialMode = "generated" // Keepit
	ModeAssigned  CredentialMode = "assigned"  // Vault
)

// ACLs returns every Keepit role that the role grants, its default first.
func (r *Role) ACLs() []string {
	others := slices.DeleteFunc(slices.Clone(r.AllowedACLs), func(acl string) bool { return acl == r.ACL })
	return append([]string{r.ACL}, others...)
}

// StaticRole is an existing API token whose password Vault changes.
type StaticRole struct {
	versioned
	Name      string       `json:"name"`
	Host      endpoint.URL `json:"host"`
	AccountID string       `json:"account_id"`
	Username  string       `json:"username"`
	ManagedPassword
	Timetable
	PasswordPolicy string `json:"password_policy,omitempty"`
	// SkipImport is set if the role began with the password that the token had.
	SkipImport bool `json:"skip_import_rotation,omitempty"`
	// ExpiresAt is the token's own end, as Keepit last listed it.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// ACL and CreatedAt are as Keepit listed them at the take-over or the last rotation.
	// They tell the token from another one that was later given its name.
	ACL       string    `json:"acl,omitempty"`
	CreatedAt time.Time `json:"created_at,omitzero"`
}

// Since returns when the role got its password. For one that it adopted, release v0.2.0 stored that as CountedFrom.
func (r *StaticRole) Since() time.Time {
	if r.LastRotation.IsZero() && r.Password != "" {
		return r.CountedFrom
	}
	return r.LastRotation
}

// StaticRoles are the mount's static roles.
type StaticRoles = Folder[StaticRole]

// NewStaticRoles returns the mount's static roles.
func NewStaticRoles(storage logical.Storage) *StaticRoles {
	nameOf := func(r *StaticRole) string { return r.Name }
	return &StaticRoles{storage: storage, prefix: StaticRolePrefix, nameOf: nameOf}
}
