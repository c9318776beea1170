package store

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
)

// RootFacts is what Keepit last said of the mount's credentials.
type RootFacts struct {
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

const rootUnknown rootKind = ""

const RootLogin rootKind = "login"

const rootToken rootKind = "api_token"

func (k rootKind) String() string { return cmp.Or(string(k), "unknown") }

func (f *RootFacts) Update(listed *keepitapi.ListedToken) {
	f.Kind = rootToken
	if listed.Primary {
		f.Kind = RootLogin
	}
	end := listed.FirstEnd()
	f.Unrenewable = f.Unrenewable && end.Equal(f.ExpiresAt)
	f.ACL, f.CreatedAt, f.ExpiresAt, f.CheckedAt = listed.ACL.Value(), listed.Created, end, time.Now()
}

// ManagedPassword is a password that Vault changes in place.
type ManagedPassword struct {
	Password     string    `json:"password"`
	LastRotation time.Time `json:"last_rotation,omitzero"`
	// Pending is stored before Keepit is asked to take it.
	Pending string `json:"pending_password,omitempty"`
	// Unanswered counts the changes that were sent and may land until LandsBy.
	Unanswered int       `json:"unanswered,omitempty"`
	LandsBy    time.Time `json:"lands_by,omitzero"`
}

// digest recognises a password without holding it.
type digest struct {
	Salt string `json:"salt"`
	Sum  []byte `json:"sum"`
}

const KeptDigests = 8

func digestOf(salt, password string) digest {
	mac := hmac.New(sha256.New, []byte(salt))
	mac.Write([]byte(password))
	return digest{Salt: salt, Sum: mac.Sum(nil)}
}

// RetirePassword notes that Vault is rotating the present password away, if an
// operator gave it and so could send it again.
func (c *Config) RetirePassword() {
	if c.LastRotation.IsZero() {
		kept := c.Retired[max(0, len(c.Retired)-KeptDigests+1):]
		c.Retired = append(slices.Clone(kept), digestOf(rand.Text(), c.Password))
	}
}

func (c *Config) HasRetired(password string) bool {
	return slices.ContainsFunc(c.Retired, func(d digest) bool { return hmac.Equal(d.Sum, digestOf(d.Salt, password).Sum) })
}
