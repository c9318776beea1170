// Command vault-plugin-secrets-keepit is the Keepit secrets engine as a plugin
// for Vault and OpenBao. The server starts it. By hand, it tests a Keepit account with check.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/hashicorp/vault/api"
	"github.com/hashicorp/vault/sdk/plugin"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/admin/check"
	"vault-plugin-secrets-keepit/internal/store"
)

const usage = `This is the Keepit secrets engine, a plugin that a Vault or OpenBao server starts.
By hand, it prints its version with --version, and has one command.

` + check.Usage

func main() {
	if !startedByServer() {
		os.Exit(runByHand(os.Args[1:]))
	}
	serve()
}

// startedByServer makes the test that go-plugin makes before it serves. A server always sets this variable.
func startedByServer() bool {
	return os.Getenv(plugin.HandshakeConfig.MagicCookieKey) == plugin.HandshakeConfig.MagicCookieValue
}

// runByHand returns the exit status.
func runByHand(args []string) int {
	command := ""
	if len(args) > 0 {
		command = args[0]
	}
	switch command {
	case "check":
		return runCheck(args[1:])
	case "-version", "--version", "version":
		printVersion()
		return 0
	case "-h", "-help", "--help", "help":
		fmt.Print(usage)
		return 0
	}
	fmt.Fprint(os.Stderr, usage)
	return check.ExitCouldNotRun
}

func printVersion() { fmt.Println("vault-plugin-secrets-keepit", keepit.Version) }

func runCheck(args []string) int {
	// Output that is closed early, as by head, must not kill the command while it has tokens at Keepit.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	command := check.Command{Factory: keepit.Factory, Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
	return command.Run(ctx, args)
}

// serve answers the server until that ends the plugin.
func serve() {
	var meta api.PluginAPIClientMeta
	flags := meta.FlagSet()
	version := flags.Bool("version", false, "print the version and exit")
	if err := flags.Parse(os.Args[1:]); err != nil {
		os.Exit(2) // Parse has printed the error and the usage.
	}
	if *version {
		printVersion()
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
