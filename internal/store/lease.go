package store

import (
	"encoding/json"
	"fmt"

	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/text/period"
)

// LeaseData is what Vault keeps with a lease. It points to the record.
type LeaseData struct {
	versioned
	Role    string `json:"role"`
	TokenID string `json:"token_id"`
	// TTL is the shorter lease that the request asked for, if it did.
	TTL period.Period `json:"ttl,omitzero"`
}

func (d LeaseData) Encode() map[string]any {
	data := map[string]any{"format": storageFormat, "role": d.Role, "token_id": d.TokenID}
	if !d.TTL.IsZero() {
		data["ttl"] = d.TTL.String()
	}
	return data
}

// DecodeLease reads what Vault kept with a lease.
func DecodeLease(internal map[string]any) (*LeaseData, error) {
	encoded, err := json.Marshal(internal)
	if err != nil {
		return nil, err
	}
	data, err := decode[LeaseData]("the lease's data", encoded)
	if err == nil && (CheckName(data.Role) != nil || !marker.IsTokenID(data.TokenID)) {
		return nil, fmt.Errorf("the lease's data %w", ErrDamaged)
	}
	return data, err
}
