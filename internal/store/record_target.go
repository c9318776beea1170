package store

import (
	"time"

	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
)

// Target is what it takes to find one token at Keepit and to delete it. It is
// never stored. Its fields mean what those of Record do. Host, AccountID and
// Username are enough for a token that has no record.
type Target struct {
	ID        string
	Role      string
	Host      endpoint.URL
	AccountID string
	Username  string

	// The rest tells the token from another one that has a copy of its description.
	ACL         string
	IssuedAt    time.Time
	ExpiresAt   time.Time
	EndedBy     time.Time
	SentExpires time.Time
	ByDate      bool
	Listed      bool
}

// HasTarget is whatever is about one token: a record, its summary in the ledger, or a Target itself.
type HasTarget interface{ Target() Target }

// Target returns the token that the record is about.
func (r *Record) Target() Target {
	return Target{
		ID:          r.ID,
		Role:        r.Role,
		Host:        r.Host,
		AccountID:   r.AccountID,
		Username:    r.Username,
		ACL:         r.ACL,
		IssuedAt:    r.IssuedAt,
		ExpiresAt:   r.ExpiresAt,
		EndedBy:     r.EndedBy,
		SentExpires: r.SentExpires,
		ByDate:      r.ByDate,
		Listed:      r.Listed,
	}
}

// Target returns t, so that a Target serves wherever a record does.
func (t Target) Target() Target { return t }

// IsNamed reports whether Keepit has told the token's name. If the reply to a
// create was lost, only the marker in its description can find the token.
func (t Target) IsNamed() bool { return t.Username != "" }
