package store

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
)

// EngineRole files the records of the engine's own tokens: throwaways, and
// roots on their way in or out. No role can have this name.
const EngineRole = "(engine)"

// Record is the ledger's account of one token. It holds no secret.
type Record struct {
	versioned
	ID        string       `json:"id"`
	Role      string       `json:"role"`
	State     State        `json:"state"`
	Host      endpoint.URL `json:"host"`
	AccountID string       `json:"account_id"`
	Username  string       `json:"username,omitempty"`
	ACL       string       `json:"acl,omitempty"`
	SingleUse bool         `json:"singleuse,omitempty"`
	Requester Requester    `json:"requester,omitzero"`
	// IssuedAt is when Keepit replied or, while the record is pending, was about to be asked.
	IssuedAt time.Time `json:"issued_at"`
	// ByDate is set if the token's limit was sent as expires, and not as lifetime.
	ByDate bool `json:"by_date,omitempty"`
	// Keepit starts a lifetime at some moment between the request and its reply,
	// so the token ends between ExpiresAt and EndedBy. Both are zero for a root
	// without an expiry.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	EndedBy   time.Time `json:"ended_by,omitzero"`
	// SentExpires is the expires that was sent, if Keepit's clock differed and
	// the two times above were moved for that.
	SentExpires time.Time `json:"sent_expires,omitzero"`
	// Connectors are those that the role named.
	Connectors []string `json:"connectors,omitempty"`
	// LeasedUntil is the latest that the lease can end unless it is renewed.
	LeasedUntil time.Time `json:"leased_until,omitzero"`
	// Listed is set if a listing of its account has shown it, or a token that vouches for it.
	Listed bool `json:"listed,omitempty"`
	// KeepUntil holds the sweep off a root while a write of the config may still commit.
	KeepUntil time.Time `json:"keep_until,omitzero"`
}

// State is where a token is in its life.
type State string

// The states of a record.
const (
	Pending  State = "pending"  // Keepit was or will be asked, and the token's name is not known
	Live     State = "live"     // the token was handed out under a lease
	Revoking State = "revoking" // the token is to be deleted
	// OutOfReach is a token that is to be deleted, in an account that the root no longer reaches.
	// A release that does not know this state takes it as Revoking.
	OutOfReach State = "out_of_reach"
)

// Requester is the Vault identity that asked for a token.
type Requester struct {
	DisplayName string `json:"display_name,omitempty"`
	EntityID    string `json:"entity_id,omitempty"`
	RequestID   string `json:"request_id,omitempty"`
}

// Records is where the ledger's records are stored, by role and id.
type Records struct{ storage logical.Storage }

// NewRecords returns the place of the mount's records.
func NewRecords(storage logical.Storage) Records { return Records{storage: storage} }

// Get returns a record, or nil if there is none.
func (s Records) Get(ctx context.Context, role, id string) (*Record, error) {
	r, err := load[Record](ctx, s.storage, recordKey(role, id))
	if r != nil && r.ID != id {
		return nil, fmt.Errorf("the stored entry %s %w", recordKey(role, id), ErrDamaged)
	}
	return r, err
}

// Put stores a record.
func (s Records) Put(ctx context.Context, r *Record) error {
	return save(ctx, s.storage, recordKey(r.Role, r.ID), r)
}

// Delete deletes a record.
func (s Records) Delete(ctx context.Context, role, id string) error {
	return erase(ctx, s.storage, recordKey(role, id))
}

// Roles returns the roles that have records.
func (s Records) Roles(ctx context.Context) ([]string, error) {
	roles, err := listKeys(ctx, s.storage, LedgerPrefix)
	for i := range roles {
		roles[i] = strings.TrimSuffix(roles[i], "/")
	}
	return roles, err
}

// IDs returns the ids of a role's records.
func (s Records) IDs(ctx context.Context, role string) ([]string, error) {
	return listKeys(ctx, s.storage, LedgerPrefix+role+"/")
}

func recordKey(role, id string) string { return LedgerPrefix + role + "/" + id }
