package rotation

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// A static token keeps its own expiry, which Vault only watches.

// ExpiryNotice is how long before a token's end status warns of it.
const ExpiryNotice = 14 * 24 * time.Hour

// noteEnd takes the token's expiry from a listing that has it, and reports whether that is news.
func (s *Statics) noteEnd(r *store.StaticRole, list *keepitapi.Listing) (changed bool) {
	m, before := s.memoryOf(r.Name), r.ExpiresAt
	m.listedAt, m.lookAt = time.Now(), time.Now().Add(expiryCheckEvery)
	r.ExpiresAt = list.FirstEnd(list.Tokens[r.Username]).Truncate(time.Second)
	return !r.ExpiresAt.Equal(before)
}

// refreshEnd stores the expiry that Keepit lists now. The caller holds the role's lock.
func (s *Statics) refreshEnd(ctx context.Context, r *store.StaticRole) error {
	conn, err := s.connectionFor(ctx, r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	s.memoryOf(r.Name).lookAt = time.Now().Add(time.Hour) // If this fails.
	list, _, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	if err == nil && s.noteEnd(r, list) {
		return s.roles.Put(ctx, r)
	}
	return err
}

func warnOfEnd(r *store.StaticRole, w *problem.Warnings) {
	switch at, next := instant.Format(r.ExpiresAt), nextOfStatic(r); {
	case at == "":
	case instant.HasPassed(r.ExpiresAt):
		w.Warnf("the token expired at %s", at)
	case next.After(r.ExpiresAt):
		w.Warnf("the token expires at %s, before its next rotation, and no rotation lengthens its life", at)
	default:
		w.Warnf("the token expires at %s, and no rotation lengthens its life", at)
	}
}
