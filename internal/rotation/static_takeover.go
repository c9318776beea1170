package rotation

import (
	"context"
	"errors"
	"fmt"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
)

// takeOver makes a static role of an existing API token, and changes its
// password at once. The caller holds conns.changing and the role's lock.
func (s *Statics) takeOver(ctx context.Context, conn *connection.Conn, r *store.StaticRole, state *staticState) error {
	r.Host, r.AccountID = conn.Host, conn.AccountID
	if err := s.checkTakeOver(ctx, conn, r); err != nil {
		return err
	}
	err := s.rotate(ctx, r, state)
	if err == nil {
		return nil
	}
	// Once Keepit may have a new password, the role is all that knows it.
	if r.Pending != "" || r.Password != "" {
		return fmt.Errorf("%w; if the static role now exists, its first rotation is finished later", err)
	}
	state.rotations.Clear()
	return errors.Join(err, s.roles.Delete(ctx, r.Name))
}

func (s *Statics) checkTakeOver(ctx context.Context, conn *connection.Conn, r *store.StaticRole) error {
	if r.Username == conn.Username {
		return problem.Invalidf("username: it is the mount's root; use config/rotate-root for that")
	}
	if err := s.holdings.CheckUnmanaged(ctx, conn.Host, r.Username); err != nil {
		return err
	}
	_, listed, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	switch {
	case errors.Is(err, connection.ErrNotListed):
		return problem.Invalidf("username: %w, and letter case matters", err)
	case err != nil:
		return err
	case listed.Primary:
		return problem.Invalidf("username: it is a person's login; a static role takes only an API token")
	case marker.In(listed.DescrStart) != marker.Marker{}:
		return problem.Invalidf("username: the token was made by a Vault mount, which will delete it or depends on its password")
	}
	return nil
}
