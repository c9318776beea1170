// Command vault-plugin-secrets-keepit is the Keepit secrets engine as a plugin
// for Vault and OpenBao. The server starts it; by hand it only answers --version.
package main

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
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

// paceCollector lets the heap grow by 20 MiB after each collection, or by a quarter if that is more. A busy
// mount would otherwise be collected many times a second, and a large ledger would need twice its size.
func paceCollector() {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return // The operator has set a pace.
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(max(25, int(100*(20<<20)/max(float64(live[0].Value.Uint64()), 4<<20))))
	runtime.AddCleanup(new([32]byte), func(struct{}) { paceCollector() }, struct{}{}) // A smaller object may share its block, and so outlive the next collection.
}
