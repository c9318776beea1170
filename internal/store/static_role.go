package store

import (
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/endpoint"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// StaticRole is an existing API token whose password Vault changes.
type StaticRole struct {
	versioned
	Name      string       `json:"name"`
	Host      endpoint.URL `json:"host"`
	AccountID string       `json:"account_id"`
	Username  string       `json:"username"`
	ManagedPassword
	RotationPeriod period.Period `json:"rotation_period"`
	PasswordPolicy string        `json:"password_policy,omitempty"`
}

// StaticRoles are the mount's static roles. They hold passwords, and are not cached.
type StaticRoles = Folder[StaticRole]

// NewStaticRoles returns the mount's static roles.
func NewStaticRoles(storage logical.Storage) StaticRoles {
	return StaticRoles{storage, StaticRolePrefix, func(r *StaticRole) string { return r.Name }}
}
