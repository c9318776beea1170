package store

import (
	"slices"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/period"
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
	return append([]string{r.ACL}, slices.DeleteFunc(slices.Clone(r.AllowedACLs), func(acl string) bool { return acl == r.ACL })...)
}
