package server

import (
	"fmt"

	"github.com/hashicorp/vault/sdk/logical"
)

// mayHaveSubscribers is false only where the server's version shows that nobody
// can subscribe to events: since 1.16, only Vault Enterprise has the endpoint for
// that, and its versions carry metadata such as "ent".
func mayHaveSubscribers(env *logical.PluginEnvironment) bool {
	var major, minor int
	if _, err := fmt.Sscanf(env.GetVaultVersion(), "%d.%d", &major, &minor); err != nil {
		return true
	}
	switch {
	case env.GetVaultVersionMetadata() != "":
		return true
	case major <= 1:
		return minor < 16
	}
	// OpenBao's versions begin at 2.0 too. It gives no build date, and may get events of its own.
	return env.GetVaultBuildDate() == nil
}
