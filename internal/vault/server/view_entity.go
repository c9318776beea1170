package server

import "vault-plugin-secrets-keepit/internal/base/problem"

// EntityName returns the name of a Vault entity. A caller without one, such as a root token, has none.
func (v *View) EntityName(id string) (string, error) {
	if id == "" {
		return "", nil
	}
	entity, err := v.EntityInfo(id)
	if err != nil {
		return "", problem.Unavailablef("the server did not give the name of the caller's entity: %w", err)
	}
	return entity.GetName(), nil
}
