package store

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// Roles stores roles and caches them. A role that it returns is shared and
// must not be changed.
type Roles struct {
	Folder[Role]

	// filling keeps a read of storage from caching what a write has just replaced.
	filling sync.Mutex
	cache   sync.Map
}

// NewRoles returns the mount's roles.
func NewRoles(storage logical.Storage) *Roles {
	return &Roles{Folder: Folder[Role]{storage, RolePrefix, func(r *Role) string { return r.Name }}}
}

// Find returns the role with exactly this name, or nil.
func (s *Roles) Find(ctx context.Context, name string) (*Role, error) {
	if cached, ok := s.cache.Load(name); ok {
		if r, ok := cached.(*Role); ok {
			return r, nil
		}
	}
	s.filling.Lock()
	defer s.filling.Unlock()
	r, err := s.Folder.Find(ctx, name)
	if r != nil {
		s.cache.Store(name, r)
	}
	return r, err
}

// Put stores a role.
func (s *Roles) Put(ctx context.Context, r *Role) error {
	defer s.Invalidate(r.Name)
	return s.Folder.Put(ctx, r)
}

// Delete deletes a role.
func (s *Roles) Delete(ctx context.Context, name string) error {
	defer s.Invalidate(name)
	return s.Folder.Delete(ctx, name)
}

// Invalidate has a role read from storage again.
func (s *Roles) Invalidate(name string) {
	s.filling.Lock()
	defer s.filling.Unlock()
	s.cache.Delete(name)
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
