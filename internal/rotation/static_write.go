package rotation

import (
	"cmp"
	"context"
	"errors"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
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
	} else {
		err = s.update(ctx, &next.StaticRole, edit.Warnings)
	}
	if err != nil {
		return err
	}
	if next.IsManual() {
		edit.Warnf("with neither rotation_period nor rotation_schedule, "+
			"the password changes only on a write to rotate-role/%s", name)
	}
	warnOfStaticExpiry(&next.StaticRole, edit.Warnings)
	s.events.Announce(ctx, "static-role-write", "static-roles/"+name, "static-roles/"+name, "name", name)
	return nil
}

// update stores a changed role. It also finishes a take-over, as until then the holder's password may still work.
func (s *Statics) update(ctx context.Context, r *store.StaticRole, w *problem.Warnings) error {
	if err := s.roles.Put(ctx, r); err != nil || r.Password != "" {
		return err
	}
	return s.rotate(ctx, r, staticRotation{cause: causeTakeOver, warnings: w})
}

// apply returns the role with the write's fields set, or all of the write's mistakes.
func (s *Statics) apply(
	ctx context.Context, old *store.StaticRole, edit store.Edit[StaticChange],
) (*StaticChange, error) {
	const fixed = "it cannot be changed; delete the static role and create another"
	isNew := old.Username == ""
	next := &StaticChange{StaticRole: *old}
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
	next.AccountID = cmp.Or(next.AccountID, old.AccountID)
	if !isNew && next.AccountID != old.AccountID {
		wrong.Addf("account_id", fixed)
	}
	// Both fields are about the first write only. A later one may repeat them.
	switch {
	case isNew && next.SkipImport && next.PresentPassword == "":
		wrong.Addf("password", "skip_import_rotation needs the token's present password, which Keepit does not give")
	case isNew && !next.SkipImport && next.PresentPassword != "" && !wrong.Has("skip_import_rotation"):
		wrong.Addf("password", "it would be changed at once; add skip_import_rotation=true to keep it, or leave it out")
	case !isNew && next.SkipImport && old.Password == "":
		wrong.Addf("skip_import_rotation", "the take-over is unfinished, and may have changed the password; "+
			"finish it without this, or delete the static role first")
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
	s.memoryOf(name).failures.clear()
	s.events.AnnounceDeletion(ctx, "static-role-delete", "static-roles/"+name, "name", name)
	return nil
}
