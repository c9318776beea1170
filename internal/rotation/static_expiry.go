package rotation

import (
	"context"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/instant"
)

// A static token keeps its own expiry, which Vault only watches.

// ExpiryNotice is how long before a token's end status warns of it.
const ExpiryNotice = 14 * 24 * time.Hour

func (s *staticState) endIsStale() bool {
	return time.Since(time.Unix(s.endCheckedAt.Load(), 0)) > expiryCheckEvery
}

// noteEnd takes the token's expiry from a listing that has it, and reports whether that is news.
func (s *staticState) noteEnd(r *store.StaticRole, list *keepitapi.Listing) (changed bool) {
	s.endCheckedAt.Store(time.Now().Unix())
	before := r.ExpiresAt
	r.ExpiresAt = list.FirstEnd(list.Tokens[r.Username]).Truncate(time.Second)
	return !r.ExpiresAt.Equal(before)
}

// refreshEnd stores the expiry that Keepit lists now. The caller holds the role's lock.
func (s *Statics) refreshEnd(ctx context.Context, r *store.StaticRole, state *staticState) error {
	conn, err := s.connectionFor(ctx, r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, conn.Timeout())
	defer cancel()
	list, _, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	if err != nil {
		// The next try is in an hour.
		state.endCheckedAt.Store(time.Now().Add(time.Hour - expiryCheckEvery).Unix())
		return err
	}
	if state.noteEnd(r, list) {
		return s.roles.Put(ctx, r)
	}
	return nil
}

// checkAlive fails for a token that is past its expiry, unless it works all the
// same: someone may have lengthened its life at Keepit.
func (s *Statics) checkAlive(ctx context.Context, conn *connection.Conn, r *store.StaticRole, state *staticState, arrived uint64) error {
	if !instant.HasPassed(r.ExpiresAt) {
		return nil
	}
	dead := problem.Invalidf("the token of static role %q expired at %s; make a new one at Keepit, then delete the static role and create it again", r.Name, instant.Format(r.ExpiresAt))
	if state.signIns.Run().BackingOff() {
		return dead
	}
	started := time.Now()
	if s.signIn(conn, r, state, arrived).works {
		if state.lastEndCheckBefore(r.ExpiresAt) {
			_ = s.refreshEnd(ctx, r, state) // The password works, whatever the listing says.
		}
		return nil
	}
	if s.refreshEnd(ctx, r, state) == nil && !instant.HasPassed(r.ExpiresAt) {
		return nil
	}
	state.signIns.Add(dead, started, connection.SignInBackOff)
	return dead
}

func (s *staticState) lastEndCheckBefore(t time.Time) bool { return s.endCheckedAt.Load() < t.Unix() }

func warnOfEnd(r *store.StaticRole, w *problem.Warnings) {
	switch at, next := instant.Format(r.ExpiresAt), NextOfStatic(r); {
	case at == "":
	case instant.HasPassed(r.ExpiresAt):
		w.Warnf("the token expired at %s", at)
	case next.After(r.ExpiresAt):
		w.Warnf("the token expires at %s, before its next rotation, and no rotation lengthens its life", at)
	default:
		w.Warnf("the token expires at %s, and no rotation lengthens its life", at)
	}
}
