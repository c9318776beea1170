package setup

import (
	"context"
	"errors"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// Roles writes and deletes roles.
type Roles struct {
	conns  *connection.Source
	roles  *store.Roles
	view   *server.View
	events *server.Events
}

// NewRoles returns a mount's Roles.
func NewRoles(conns *connection.Source, roles *store.Roles, view *server.View, events *server.Events) *Roles {
	return &Roles{conns: conns, roles: roles, view: view, events: events}
}

// Write creates a role, or changes the given fields of one.
func (s *Roles) Write(ctx context.Context, name, mountPoint string, edit store.Edit[store.Role]) error {
	old, done, err := s.roles.BeginWrite(ctx, name)
	defer done()
	if err != nil {
		return err
	}
	if old == nil {
		if edit.IsPatch {
			return problem.NotFoundf("there is no role %q to patch", name)
		}
		if err := s.roles.CheckNewName(ctx, name); err != nil {
			return err
		}
		old = &store.Role{Name: name, CredentialMode: store.ModeGenerated}
	}
	conn, err := s.conns.Find(ctx)
	if err != nil {
		return err
	}

	r := *old
	write := &roleWrite{Edit: edit, role: &r, old: old, conn: conn, view: s.view}
	write.wrong = edit.Apply(&r)
	write.checkACLs(ctx)
	write.checkAccounts()
	write.checkConnectors(ctx)
	grant.WarnOfFixedAccess(&r, edit.Warnings)
	write.checkLimits(mountPoint)
	write.checkCredentials(ctx)
	if err := write.wrong.Err(); err != nil {
		return err
	}
	if err := s.roles.Put(ctx, &r); err != nil {
		return err
	}
	s.events.Announce(ctx, "role-write", "roles/"+name, "roles/"+name, "name", r.Name)
	return nil
}

// Delete deletes a role. Its leases can no longer be renewed.
func (s *Roles) Delete(ctx context.Context, name string) error {
	r, done, err := s.roles.BeginWrite(ctx, name)
	defer done()
	if r == nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	if err := s.roles.Delete(ctx, name); err != nil {
		return err
	}
	s.events.AnnounceDeletion(ctx, "role-delete", "roles/"+name, "name", name)
	return nil
}
