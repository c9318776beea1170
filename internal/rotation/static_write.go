package rotation

import (
	"cmp"
	"context"
	"errors"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// StaticChange is a static role together with the field of a write that is not stored as it is.
type StaticChange struct {
	store.StaticRole
	PresentPassword string
}

// Write takes over an API token, or changes the given fields of a static role.
func (s *Statics) Write(ctx context.Context, name string, edit store.Edit[StaticChange]) error {
	return s.changing(ctx, name, func(state *staticState) error {
		old, err := s.roles.Find(ctx, name)
		if err != nil {
			return err
		}
		var next *StaticChange
		if old == nil {
			next, err = s.create(ctx, name, edit, state)
		} else if next, err = s.apply(ctx, old, edit); err == nil {
			err = s.roles.Put(ctx, &next.StaticRole)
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
	})
}

func (s *Statics) create(ctx context.Context, name string, edit store.Edit[StaticChange], state *staticState) (*StaticChange, error) {
	if edit.IsPatch {
		return nil, problem.NotFoundf("there is no static role %q to patch", name)
	}
	next, err := s.apply(ctx, &store.StaticRole{Name: name}, edit)
	if err != nil {
		return nil, err
	}
	if err := s.roles.CheckNewName(ctx, name); err != nil {
		return nil, err
	}
	return next, s.takeOver(ctx, next, state, edit.Warnings)
}

func (s *Statics) apply(ctx context.Context, old *store.StaticRole, edit store.Edit[StaticChange]) (*StaticChange, error) {
	const fixed = "it cannot be changed; delete the static role and create another"
	next, isNew := &StaticChange{StaticRole: *old}, old.Username == ""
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
	}
	next.Settle(old.Timetable, edit.Gives, &wrong)
	if edit.Gives("password_policy") {
		wrong.Check("password_policy", s.passwords.CheckPolicy(ctx, next.PasswordPolicy))
	}
	return next, wrong.Err()
}

// Delete deletes a static role. Its token stays at Keepit.
func (s *Statics) Delete(ctx context.Context, name string) error {
	return s.changing(ctx, name, func(state *staticState) error {
		if r, err := s.roles.Find(ctx, name); r == nil && !errors.Is(err, store.ErrDamaged) {
			return err
		}
		if err := s.roles.Delete(ctx, name); err != nil {
			return err
		}
		state.rotations.Clear()
		state.signIns.Clear()
		state.lastCheck = signInCheck{}
		s.events.AnnounceDeletion(ctx, "static-role-delete", "static-roles/"+name, "name", name)
		return nil
	})
}

// changing runs a write or a delete. It holds no lock that another role needs.
func (s *Statics) changing(ctx context.Context, name string, change func(*staticState) error) error {
	done, err := s.roles.BeginWrite(ctx, name)
	if err != nil {
		return err
	}
	defer done()
	state := s.states.of(name)
	if err := state.Acquire(ctx); err != nil {
		return err
	}
	defer state.Release()
	return change(state)
}
