package rotation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/machine"
	"vault-plugin-secrets-keepit/internal/store"
)

// StaticChange is a static role together with the field of a write that is not stored as it is.
type StaticChange struct {
	store.StaticRole
	PresentPassword string
}

// Write takes over an API token, or changes the given fields of a static role.
func (s *Statics) Write(ctx context.Context, name string, edit store.Edit[StaticChange]) error {
	old, done, err := s.roles.BeginWrite(ctx, name)
	defer done()
	switch {
	case err != nil:
		return err
	case old == nil && edit.IsPatch:
		return problem.NotFoundf("there is no static role %q to patch", name)
	}
	next, err := s.apply(ctx, cmp.Or(old, &store.StaticRole{Name: name}), edit)
	if err != nil {
		return err
	}
	if old == nil {
		err = s.takeOver(ctx, next, edit.Warnings)
	} else if err = s.roles.Put(ctx, &next.StaticRole); err == nil && old.Password == "" {
		// Until a take-over is finished, the holder's password may still work.
		err = s.rotate(ctx, &next.StaticRole, nil, edit.Warnings)
	}
	if err != nil {
		return err
	}
	if next.IsManual() {
		edit.Warnf("with neither rotation_period nor rotation_schedule, the password changes only on a write to rotate-role/%s", name)
	}
	warnOfEnd(&next.StaticRole, edit.Warnings)
	s.events.Announce(ctx, "static-role-write", "static-roles/"+name, "static-roles/"+name, "name", name)
	return nil
}

func (s *Statics) apply(ctx context.Context, old *store.StaticRole, edit store.Edit[StaticChange]) (*StaticChange, error) {
	const fixed = "it cannot be changed; delete the static role and create another"
	next, isNew := &StaticChange{StaticRole: *old}, old.Username == ""
	next.LastRotation = old.Since()
	wrong := edit.Apply(next)
	switch {
	case next.Username == "":
		wrong.Addf("username", "it is required")
	case !isNew && next.Username != old.Username:
		wrong.Addf("username", fixed)
	default:
		wrong.Check("username", keepitapi.CheckTokenName(next.Username))
	}
	if next.AccountID = cmp.Or(next.AccountID, old.AccountID); !isNew && next.AccountID != old.AccountID {
		wrong.Addf("account_id", fixed)
	}
	// Both fields are about the first write only. A later one may repeat them.
	switch {
	case isNew && next.SkipImport && next.PresentPassword == "":
		wrong.Addf("password", "skip_import_rotation needs the token's present password, which Keepit does not give")
	case isNew && !next.SkipImport && next.PresentPassword != "" && !wrong.Has("skip_import_rotation"):
		wrong.Addf("password", "it would be changed at once; add skip_import_rotation=true to keep it, or leave it out")
	case !isNew && next.SkipImport && old.Password == "":
		wrong.Addf("skip_import_rotation", "the take-over is unfinished, and may have changed the password; finish it without this, or delete the static role first")
	}
	next.Settle(old.Timetable, edit.Gives, &wrong)
	if edit.Gives("password_policy") {
		wrong.Check("password_policy", s.view.CheckPasswordPolicy(ctx, next.PasswordPolicy))
	}
	return next, wrong.Err()
}

// Delete deletes a static role. Its token stays at Keepit.
func (s *Statics) Delete(ctx context.Context, name string) error {
	r, done, err := s.roles.BeginWrite(ctx, name)
	defer done()
	if r == nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	if err := s.roles.Delete(ctx, name); err != nil {
		return err
	}
	s.memoryOf(name).failures.Clear()
	s.events.AnnounceDeletion(ctx, "static-role-delete", "static-roles/"+name, "name", name)
	return nil
}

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
	r.Host, r.AccountID = conn.Host, cmp.Or(r.AccountID, conn.AccountID)
	list, err := checkTakeOver(ctx, conn, r, w)
	if err != nil {
		return err
	}
	s.noteEnd(r, list)
	if r.SkipImport {
		return s.adopt(ctx, conn, r, next.PresentPassword)
	}
	if err = s.rotate(ctx, r, list, w); err == nil {
		return nil
	}
	// Once Keepit may have a new password, the role is all that knows it.
	if stateOf(r.ManagedPassword) != machine.Unknown {
		return fmt.Errorf("%w; if the static role now exists, its first rotation is finished later", err)
	}
	s.memoryOf(r.Name).failures.Clear()
	return errors.Join(err, s.roles.Delete(ctx, r.Name))
}

// adopt keeps the password that the token has, so that its holder goes on working.
func (s *Statics) adopt(ctx context.Context, conn *connection.Conn, r *store.StaticRole, password string) error {
	if _, err := s.conns.Guard(r.Host, r.Username).Find(ctx, conn.Client, time.Now(), password); keepitapi.IsRejection(err) {
		return problem.Invalidf("password: Keepit does not accept it for that token: %s", err)
	} else if err != nil {
		return err
	}
	return s.savePassword(ctx, conn, r, store.ManagedPassword{Password: password, LastRotation: time.Now()})
}

// checkTakeOver returns a fresh listing that has the token.
func checkTakeOver(ctx context.Context, conn *connection.Conn, r *store.StaticRole, w *problem.Warnings) (*keepitapi.Listing, error) {
	if r.Username == conn.Username {
		return nil, problem.Invalidf("username: it is the mount's root; use config/rotate-root for that")
	}
	list, listed, err := conn.LookUpToken(ctx, r.AccountID, r.Username)
	switch {
	case errors.Is(err, connection.ErrNotListed):
		return nil, problem.Invalidf("username: %w, and letter case matters", err)
	case keepitapi.IsRefusal(err) && r.AccountID != conn.AccountID:
		return nil, problem.Invalidf("account_id: %w", err)
	case err != nil:
		return nil, err
	case listed.Primary:
		return nil, problem.Invalidf("username: it is a person's login; a static role takes only an API token")
	case marker.In(listed.DescrStart) != marker.Marker{}:
		return nil, problem.Invalidf("username: the token was made by a Vault mount, which will delete it or depends on its password")
	}
	acl := listed.ACL.Value()
	if allowed := conn.AllowedStaticACLs; len(allowed) > 0 && !slices.Contains(allowed, acl) {
		return nil, problem.Invalidf("username: Keepit lists the token's acl as %s, which is not in the mount's allowed_static_acls (%s)", problem.Quoted(acl), strings.Join(allowed, ", "))
	}
	if acl != "" && acl == conn.Root.Role() {
		w.Warnf("the token is %s, like this mount's root; if it is another mount's root, a rotation locks that mount out, and it needs new credentials", acl)
	}
	if err := conn.CheckAllowed(acl); acl != "" && err != nil {
		w.Warnf("the token's acl %s, which static roles are not held to", err)
	}
	return list, nil
}
