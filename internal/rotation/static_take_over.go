package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/machine"
	"vault-plugin-secrets-keepit/internal/store"
)

// takeOver makes a static role of an existing API token. The caller holds the role's lock.
func (s *Statics) takeOver(ctx context.Context, next *StaticChange, w *problem.Warnings) error {
	if err := s.roles.CheckNewName(ctx, next.Name); err != nil {
		return err
	}
	conn, err := s.conns.Ready(ctx)
	if err != nil {
		return err
	}
	if err := mayRotate(conn); err != nil {
		return err
	}
	release, err := s.inventory.Claim(ctx, conn.Host, next.Username)
	if err != nil {
		return err
	}
	defer release()
	// The token may have become the root while the claim was awaited.
	if conn, err = s.conns.Ready(ctx); err != nil {
		return err
	}
	r := &next.StaticRole
	r.Host = conn.Host
	r.AccountID = cmp.Or(r.AccountID, conn.AccountID)
	list, err := checkTakeOver(ctx, conn, r, w)
	if err != nil {
		return err
	}
	s.noteExpiry(r, list)
	if r.SkipImport {
		return s.adopt(ctx, conn, r, next.PresentPassword)
	}
	err = s.rotate(ctx, r, staticRotation{cause: causeTakeOver, warnings: w, list: list})
	if err == nil {
		return nil
	}
	// Once Keepit may have a new password, the role is all that knows it.
	if stateOf(r.ManagedPassword) != machine.Unknown {
		return fmt.Errorf("%w; if the static role now exists, its first rotation is finished later", err)
	}
	s.memoryOf(r.Name).failures.clear()
	return errors.Join(err, s.roles.Delete(ctx, r.Name))
}

// adopt keeps the password that the token has, so that its holder goes on working.
func (s *Statics) adopt(ctx context.Context, conn *connection.Conn, r *store.StaticRole, password string) error {
	guard := s.conns.Guard(r.Host, r.Username)
	guard.Admit(password)
	_, err := guard.Find(ctx, conn.Client, time.Now(), password)
	if keepitapi.IsRejection(err) {
		return problem.Invalidf("password: Keepit does not accept it for that token: %s", err)
	}
	if err != nil {
		return err
	}
	return s.savePassword(ctx, conn, r, store.ManagedPassword{Password: password, LastRotation: time.Now()})
}

// checkTakeOver refuses a token that a static role must not take, and returns a fresh listing that has it.
func checkTakeOver(
	ctx context.Context, conn *connection.Conn, r *store.StaticRole, w *problem.Warnings,
) (*keepitapi.Listing, error) {
	if r.Username == conn.Username {
		return nil, problem.Invalidf("username: it is the mount's root credential; use config/rotate-root for that")
	}
	list, listed, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	switch {
	case errors.Is(err, connection.ErrNotListed):
		return nil, problem.Invalidf("username: %w, and letter case matters", err)
	case keepitapi.IsRefusal(err) && r.AccountID != conn.AccountID:
		return nil, problem.Invalidf("account_id: %w", err)
	case err != nil:
		return nil, err
	}
	if err := checkStaticToken(&conn.Config, r, listed); err != nil {
		return nil, problem.Invalidf("username: %w", err)
	}
	noteIdentity(r, listed)
	acl := listed.ACL.Value()
	if acl != "" && acl == conn.Root.Role() {
		w.Warnf("the token is %s, like this mount's root credential; if it is another mount's, "+
			"a rotation locks that mount out, and that mount then needs new credentials", acl)
	}
	if err := conn.CheckAllowed(acl); acl != "" && err != nil {
		w.Warnf("the token's acl %s; that is allowed, as only allowed_static_acls limits static roles", err)
	}
	return list, nil
}
