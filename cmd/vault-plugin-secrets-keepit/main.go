// Command vault-plugin-secrets-keepit is the Keepit secrets engine as a plugin
// for Vault and OpenBao. The server starts it; by hand it only answers --version.
package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/hashicorp/vault/api"
	"github.com/hashicorp/vault/sdk/plugin"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/store"
)

func main() {
	var meta api.PluginAPIClientMeta
	flags := meta.FlagSet()
	version := flags.Bool("version", false, "print the version and exit")
	if err := flags.Parse(os.Args[1:]); err != nil {
		os.Exit(2) // Parse has printed the error and the usage.
	}
	if *version {
		fmt.Println("vault-plugin-secrets-keepit", keepit.Version)
		return
	}

	takeSiteFromServer()
	paceCollector()
	err := plugin.ServeMultiplex(&plugin.ServeOpts{
		BackendFactoryFunc: keepit.Factory,
		// Only a server without automatic mutual TLS uses this.
		TLSProviderFunc: api.VaultPluginTLSProvider(meta.GetTLSConfig()),
	})
	if err != nil {
		reportFailure(err)
		os.Exit(1)
	}
}

// takeSiteFromServer undoes a site that came with the plugin's registration, which a
// snapshot carries. The server merges the two environments, so only its own can tell.
func takeSiteFromServer() {
	if block, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", os.Getppid())); err == nil {
		_, site, _ := strings.Cut("\x00"+string(block), "\x00"+store.SiteVariable+"=")
		site, _, _ = strings.Cut(site, "\x00")
		_ = os.Setenv(store.SiteVariable, site) // It fails only for a NUL.
	}
}
