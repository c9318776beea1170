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
	// EndsWithOwner is set if ExpiresAt is that of the user that owns the root.
	EndsWithOwner bool `json:"ends_with_owner,omitempty"`
}

type rootKind string

// RootLogin is a root that is a person's login.
const RootLogin rootKind = "login"

const rootToken rootKind = "api_token"

func (k rootKind) String() string { return cmp.Or(string(k), "unknown") }

// Update takes the facts from the root's entry in a listing.
func (f *RootFacts) Update(list *keepitapi.Listing, listed *keepitapi.ListedToken) {
	f.Kind = rootToken
	if listed.Primary {
		f.Kind = RootLogin
	}
	end := list.FirstEnd(listed).Truncate(time.Second)
	f.EndsWithOwner = !end.IsZero() && end.Equal(list.OwnerEnd(listed).Truncate(time.Second))
	// Two readings of Keepit's clock may differ a little.
	f.Unrenewable = f.Unrenewable && end.Sub(f.ExpiresAt).Abs() < time.Minute
	f.ACL = listed.ACL.Value()
	f.CreatedAt = list.Skew.Earliest(listed.Created).Truncate(time.Second)
	f.ExpiresAt = end
	f.CheckedAt = time.Now()
}

// Role returns the root's Keepit role. Release v0.1.0 stored the acl as it was listed.
func (f *RootFacts) Role() string { return keepitapi.RoleOf(f.ACL) }

// ManagedPassword is a password that Vault changes in place. Package machine names its states.
type ManagedPassword struct {
	Password     string    `json:"password"`
	LastRotation time.Time `json:"last_rotation,omitzero"`
	// Pending is stored before Keepit is asked to take it.
	Pending string `json:"pending_password,omitempty"`
	// Unanswered counts the changes that were sent and may land until LandsBy.
	Unanswered int       `json:"unanswered,omitempty"`
	LandsBy    time.Time `json:"lands_by,omitzero"`
}

// Candidates returns the passwords that Keepit may have, the pending one first.
func (p *ManagedPassword) Candidates() []string {
	return slices.DeleteFunc([]string{p.Pending, p.Password}, func(password string) bool { return password == "" })
}

// digest recognises a password without holding it.
type digest struct {
	Salt string `json:"salt"`
	Sum  []byte `json:"sum"`
	// Username is empty in what release v0.1.0 stored.
	Username string `json:"username,omitempty"`
}

// KeptDigests is how many retired passwords are recognised.
const KeptDigests = 8

func digestOf(salt, password string) digest {
	mac := hmac.New(sha256.New, []byte(salt))
	mac.Write([]byte(password))
	return digest{Salt: salt, Sum: mac.Sum(nil)}
}

// Since returns when the root got its present secret.
func (c *Config) Since() time.Time { return cmp.Or(c.LastRotation, c.WrittenAt) }

// Retire notes that Vault is rotating the present password away. One that an
// operator gave could be sent again, and is then recognised.
func (c *Config) Retire(now time.Time) {
	c.Rotated(c.Since(), now)
	if c.LastRotation.IsZero() {
		kept := c.Retired[max(0, len(c.Retired)-KeptDigests+1):]
		retired := digestOf(rand.Text(), c.Password)
		retired.Username = c.Username
		c.Retired = append(slices.Clone(kept), retired)
	}
}

// HasRetired reports whether Vault has rotated a password away, given with the
// name that it had then or with the root's present one.
func (c *Config) HasRetired(username, password string) bool {
	return slices.ContainsFunc(c.Retired, func(d digest) bool {
		sameName := d.Username == "" || d.Username == username || username == c.Username
		return sameName && hmac.Equal(d.Sum, digestOf(d.Salt, password).Sum)
	})
}
