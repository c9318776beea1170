package store

import (
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/endpoint"
)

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
	return &StaticRoles{storage: storage, prefix: StaticRolePrefix, nameOf: func(r *StaticRole) string { return r.Name }}
}
