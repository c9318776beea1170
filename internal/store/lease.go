package store

import (
	"encoding/json"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/period"
)

// LeaseData is what Vault keeps with a lease. It points to the record, and has
// enough to delete the token if that is missing.
type LeaseData struct {
	versioned
	Role    string `json:"role"`
	TokenID string `json:"token_id"`
	// TTL is the shorter lease that the request asked for, if it did.
	TTL period.Period `json:"ttl,omitzero"`
	Whereabouts
}

// Whereabouts say where a token is at Keepit. Release v0.1.0 kept them with a
// lease's response only, under the same names.
type Whereabouts struct {
	Host      endpoint.URL `json:"url,omitempty"`
	AccountID string       `json:"account_id,omitempty"`
	Username  string       `json:"username,omitempty"`
	IssuedAt  time.Time    `json:"issued_at,omitzero"`
	EndedBy   time.Time    `json:"ended_by,omitzero"`
	Listed    bool         `json:"listed,omitempty"`
}

// NewLeaseData returns the data for the lease of a token.
func NewLeaseData(r *Record, askedTTL period.Period) LeaseData {
	return LeaseData{
		Role:    r.Role,
		TokenID: r.ID,
		TTL:     askedTTL,
		Whereabouts: Whereabouts{
			Host:      r.Host,
			AccountID: r.AccountID,
			Username:  r.Username,
			IssuedAt:  r.IssuedAt,
			EndedBy:   r.EndedBy,
			Listed:    r.Listed,
		},
	}
}

// Record returns a new record to take the place of one that is missing or
// damaged, or nil if the lease does not know enough.
func (d LeaseData) Record() *Record {
	if d.Username == "" || d.AccountID == "" {
		return nil
	}
	return &Record{
		ID:        d.TokenID,
		Role:      d.Role,
		State:     Live,
		Host:      d.Host,
		AccountID: d.AccountID,
		Username:  d.Username,
		IssuedAt:  d.IssuedAt,
		EndedBy:   d.EndedBy,
		Listed:    d.Listed,
	}
}

// Encode returns the data as the SDK takes it.
func (d LeaseData) Encode() map[string]any {
	data := map[string]any{"format": storageFormat, "role": d.Role, "token_id": d.TokenID}
	if !d.TTL.IsZero() {
		data["ttl"] = d.TTL.String()
	}
	if d.Username != "" {
		data["url"] = string(d.Host)
		data["account_id"] = d.AccountID
		data["username"] = d.Username
		data["issued_at"] = d.IssuedAt.UTC().Format(time.RFC3339Nano)
	}
	if d.Listed {
		data["listed"] = true
	}
	if !d.EndedBy.IsZero() {
		data["ended_by"] = d.EndedBy.UTC().Format(time.RFC3339Nano)
	}
	return data
}

// DecodeLease reads what Vault kept with a lease: its internal data, and the response that it came with.
func DecodeLease(internal, response map[string]any) (*LeaseData, error) {
	encoded, err := json.Marshal(internal)
	if err != nil {
		return nil, err
	}
	data, err := decode[LeaseData]("the lease's data", encoded)
	if err != nil {
		return nil, err
	}
	if CheckName(data.Role) != nil || !marker.IsTokenID(data.TokenID) {
		return nil, fmt.Errorf("the lease's data %w", ErrDamaged)
	}
	if data.Username == "" {
		text := func(name string) string {
			value, _ := response[name].(string)
			return value
		}
		data.Host = endpoint.URL(text("url"))
		data.AccountID = text("account_id")
		data.Username = text("username")
		if end, err := time.Parse(time.RFC3339, text("expires_at")); err == nil {
			data.EndedBy = end.Add(LongestTimeout) // Keepit may have started the lifetime that much later.
		}
	}
	return data, nil
}
