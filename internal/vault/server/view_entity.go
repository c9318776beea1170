package server

import (
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
)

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

// Entity is who a Vault entity is at present.
type Entity struct {
	Name     string
	Disabled bool
	Aliases  []*Alias
}

// Alias is one way in which an entity logs in.
type Alias struct {
	// Name is the one that a person would know: that of the user, the AppRole or the service account.
	Name          string
	MountType     string
	MountAccessor string
}

// Entity asks the server about an entity. It returns the zero Entity for an empty id, and for an entity that is gone.
func (v *View) Entity(id string) (Entity, error) {
	if id == "" {
		return Entity{}, nil
	}
	info, err := v.EntityInfo(id)
	if err != nil {
		return Entity{}, err
	}
	entity := Entity{Name: info.GetName(), Disabled: info.GetDisabled()}
	for _, alias := range info.GetAliases() {
		entity.Aliases = append(entity.Aliases, &Alias{
			Name:          knownName(alias),
			MountType:     alias.GetMountType(),
			MountAccessor: alias.GetMountAccessor(),
		})
	}
	return entity, nil
}

func knownName(alias *logical.Alias) string {
	metadata := alias.GetMetadata()
	switch {
	case alias.GetMountType() == "approle":
		// The alias's own name is the role_id, which is all that a login needs under bind_secret_id=false.
		return metadata["role_name"]
	case alias.GetMountType() == "kubernetes" && metadata["service_account_name"] != "":
		// The alias's own name is by default the service account's UID.
		return metadata["service_account_namespace"] + "/" + metadata["service_account_name"]
	}
	return alias.GetName()
}
