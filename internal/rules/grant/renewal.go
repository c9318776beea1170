package grant

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/store"
)

// Renewal is what Vault says of a lease that is to be renewed.
type Renewal struct {
	IssueTime time.Time
	// Increment is what the caller asks for now, and AskedTTL what it did at first.
	Increment time.Duration
	AskedTTL  period.Period
}

// Terms are the times that a renewed lease gets.
type Terms struct {
	TTL, MaxTTL time.Duration
	// Until is the latest time at which Vault can then have the lease end.
	Until time.Time
}

// Renew gives a lease terms by the role's present limits.
func Renew(r *store.Role, lease Renewal, token *store.Record, mountDefault func() time.Duration) (Terms, error) {
	now := time.Now()
	first := earliest(append(limitsOf(r, token.IssuedAt), limit{name: "the token's life", end: token.ExpiresAt}))
	end := first.end.Add(-LeaseMargin)
	if end.Sub(now) < time.Second {
		return Terms{}, fmt.Errorf("it has reached %s", first.name)
	}
	ttl := LeaseTTL(r, lease.AskedTTL, end.Sub(now), mountDefault, now, new(problem.Warnings))
	return Terms{
		TTL: ttl,
		// Vault counts the maximum from the lease's issue time, also on renewal.
		MaxTTL: end.Sub(cmp.Or(lease.IssueTime, token.IssuedAt)).Truncate(time.Second),
		// Vault gives the caller's increment in place of the TTL, up to the maximum.
		Until: now.Add(min(max(ttl, lease.Increment), end.Sub(now))),
	}, nil
}

// CheckRenewal checks that the role would still issue the token.
func CheckRenewal(token *store.Record, r *store.Role, cfg *store.Config) error {
	switch {
	case token == nil || token.State != store.Live:
		return errors.New("its token has been ended")
	case token.SingleUse:
		return errors.New("its token is for a single use")
	case r == nil:
		return fmt.Errorf("role %q is gone", token.Role)
	case !slices.Contains(r.ACLs(), token.ACL):
		return fmt.Errorf("role %q no longer grants %s", r.Name, token.ACL)
	case !stillGrants(r, token.Connectors):
		return fmt.Errorf("role %q no longer names all of its token's connectors", r.Name)
	case r.SingleUse:
		return fmt.Errorf("role %q now issues only single-use tokens", r.Name)
	case cfg == nil || cfg.Host != token.Host:
		return fmt.Errorf("the mount is no longer configured for %s", token.Host)
	case !grantsAccount(r, token.AccountID, cfg):
		return fmt.Errorf("role %q is now for another account than %s", r.Name, token.AccountID)
	}
	return cfg.CheckAllowed(token.ACL)
}

// grantsAccount reports whether a role issues in an account, by default or when the path names it.
func grantsAccount(r *store.Role, account string, cfg *store.Config) bool {
	isDefault := cmp.Or(r.AccountID, cfg.AccountID, account) == account
	return (isDefault && !r.AccountRequired) || allowsInPath(r, account, cfg)
}
