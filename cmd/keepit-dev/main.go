// Command keepit-dev runs a real dev server with the engine mounted and connected
// to a simulated Keepit, until it is interrupted.
package main

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/interrupt"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const ready = `%s is running, with the engine at keepit/ and a simulated Keepit at %s.
In another shell:

  export VAULT_ADDR=%s
  export VAULT_TOKEN=%s
  export CURL_CA_BUNDLE=%s
  %s read keepit/creds/backup-reader

The simulator has:

%s
The log is %s. Ctrl-C ends it all.
`

func main() {
	plugin := flag.String("plugin", "bin/"+gobuild.Plugin, "the plugin's `binary`")
	options := keepitsim.Options{Seed: rand.Uint64()} //nolint:gosec // It guards nothing.
	switchHelp := "turn on the simulator's `switch` of this name; may be repeated:\n" + keepitsim.SwitchHelp()
	flag.Func("switch", switchHelp, options.Set)
	flag.Parse()
	if err := run(*plugin, options); err != nil {
		fmt.Fprintln(os.Stderr, "keepit-dev:", err)
		os.Exit(1)
	}
}

func run(plugin string, options keepitsim.Options) error {
	ctx, stop := interrupt.Context()
	defer stop()
	programs, err := vaultserver.Find()
	if err != nil {
		return err
	}
	if len(programs) == 0 {
		return fmt.Errorf("this needs a real server, and there is none.\n%s\n`make demo` works without one",
			vaultserver.HowToGetOne)
	}
	dir, err := os.MkdirTemp("", "keepit-dev-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()

	sim := keepitsim.New(options)
	samples := sim.AddSamples()
	keepit, err := sim.Serve(keepitsim.AnyPort)
	if err != nil {
		return err
	}
	defer keepit.Close()
	caFile := filepath.Join(dir, "ca.pem")
	if err := os.WriteFile(caFile, []byte(keepit.CACert), 0o600); err != nil {
		return err
	}

	server, err := vaultserver.StartDev(ctx, programs[0], dir)
	if err != nil {
		return err
	}
	defer server.Stop()
	if err := server.Mount(ctx, plugin, "keepit"); err != nil {
		return err
	}
	if err := server.Write(ctx, "keepit/config", keepit.EngineConfig(sim.Root())); err != nil {
		return err
	}
	role := map[string]string{"acl": "Audit", "ttl": "15m", "lifetime": "8h"}
	if err := server.Write(ctx, "keepit/roles/backup-reader", role); err != nil {
		return err
	}
	fmt.Printf(ready, server.Program, keepit.URL, server.Address, server.Token, caFile,
		server.Program.Path, samples, server.LogPath())

	select {
	case <-ctx.Done():
		return nil
	case <-server.Exited():
		return errors.New("the server ended:\n" + server.LogTail())
	}
}
