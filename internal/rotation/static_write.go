package rotation

import (
	"context"
	"errors"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// Write takes over an API token, or changes the given fields of a static role.
func (s *Statics) Write(ctx context.Context, name string, edit store.Edit[store.StaticRole]) error {
	err := s.changing(ctx, name, func(state *staticState) error {
		old, err := s.roles.Find(ctx, name)
		if err != nil {
			return err
		}
		if old == nil {
			return s.create(ctx, name, edit, state)
		}
		r := *old
		if err := s.apply(ctx, &r, edit); err != nil {
			return err
		}
		return s.roles.Put(ctx, &r)
	})
	if err == nil {
		s.events.Announce(ctx, "static-role-write", "static-roles/"+name, "static-roles/"+name, "name", name)
	}
	return err
}

func (s *Statics) create(ctx context.Context, name string, edit store.Edit[store.StaticRole], state *staticState) error {
	if edit.IsPatch {
		return problem.NotFoundf("there is no static role %q to patch", name)
	}
	r := &store.StaticRole{Name: name}
	if err := s.apply(ctx, r, edit); err != nil {
		return err
	}
	if err := s.roles.CheckNewName(ctx, name); err != nil {
		return err
	}
	conn, err := s.conns.WithAccount(ctx)
	if err != nil {
		return err
	}
	return s.takeOver(ctx, conn, r, state)
}

func (s *Statics) apply(ctx context.Context, r *store.StaticRole, edit store.Edit[store.StaticRole]) error {
	held := r.Username
	wrong := edit.Apply(r)
	switch {
	case r.Username == "":
		wrong.Addf("username", "it is required")
	case held != "" && r.Username != held:
		wrong.Addf("username", "it cannot be changed; delete the static role and create another")
	default:
		wrong.Check("username", keepitapi.CheckTokenName(r.Username))
	}
	if r.RotationPeriod.IsZero() {
		wrong.Addf("rotation_period", "it is required")
	}
	if edit.Gives("password_policy") {
		wrong.Check("password_policy", s.passwords.CheckPolicy(ctx, r.PasswordPolicy))
	}
	return wrong.Err()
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

// changing runs a write or a delete. Holding the config's lock keeps a
// token from becoming the root, or another role's, between check and take-over.
func (s *Statics) changing(ctx context.Context, name string, change func(*staticState) error) error {
	if err := store.CheckName(name); err != nil {
		return err
	}
	release, err := s.conns.BeginChange(ctx)
	if err != nil {
		return err
	}
	defer release()
	state := s.states.of(name)
	if err := state.Acquire(ctx); err != nil {
		return err
	}
	defer state.Release()
	return change(state)
}
