package rotation

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/instant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// ExpiryNotice is how long before a static role's token expires status warns of
// that. The token keeps its own expiry, which Vault only watches.
const ExpiryNotice = 14 * 24 * time.Hour

// noteExpiry takes the token's expiry from a listing that has it, and reports whether it has changed.
func (s *Statics) noteExpiry(r *store.StaticRole, list *keepitapi.Listing) (changed bool) {
	m := s.memoryOf(r.Name)
	m.listedAt = time.Now()
	m.nextListing = time.Now().Add(expiryCheckEvery)
	before := r.ExpiresAt
	r.ExpiresAt = list.FirstEnd(list.Tokens[r.Username]).Truncate(time.Second)
	return !r.ExpiresAt.Equal(before)
}

// refreshExpiry stores the expiry that Keepit lists now. The caller holds the role's lock.
func (s *Statics) refreshExpiry(ctx context.Context, r *store.StaticRole) error {
	conn, err := s.connectionFor(ctx, r)
	if err != nil {
		return err
	}
	list, listed, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	if err != nil && !keepitapi.IsNotAsked(err) {
		s.memoryOf(r.Name).nextListing = time.Now().Add(time.Hour)
	}
	if err != nil {
		return err
	}
	before := *r
	// A role that an earlier release stored learns here which token it has.
	if checkStaticToken(&conn.Config, r, listed) == nil {
		noteIdentity(r, listed)
	}
	if s.noteExpiry(r, list) || r.ACL != before.ACL || !r.CreatedAt.Equal(before.CreatedAt) {
		return s.roles.Put(ctx, r)
	}
	return nil
}

func warnOfStaticExpiry(r *store.StaticRole, w *problem.Warnings) {
	at := instant.Format(r.ExpiresAt)
	switch {
	case at == "":
	case instant.HasPassed(r.ExpiresAt):
		w.Warnf("the token expired at %s", at)
	case nextStaticRotation(r).After(r.ExpiresAt):
		w.Warnf("the token expires at %s, before its next rotation, and no rotation lengthens its life", at)
	default:
		w.Warnf("the token expires at %s, and no rotation lengthens its life", at)
	}
}
