// Command keepit-demo takes a token through its life against a simulated Keepit,
// and prints each step as the vault command that it stands for.
package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/interrupt"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const readerACL = "Audit"

// vault is what the demo needs of a real server or of the plugin host. Paths are inside the mount.
type vault interface {
	write(ctx context.Context, path string, fields map[string]any) error
	read(ctx context.Context, path string) (lease, error)
	renew(ctx context.Context, id string) (time.Duration, error)
	revoke(ctx context.Context, id string) error
	stop()
}

type lease struct {
	id   string
	ttl  time.Duration
	data map[string]any
}

func main() {
	plugin := flag.String("plugin", "bin/"+gobuild.Plugin, "the plugin's `binary`")
	flag.Parse()
	if err := run(*plugin); err != nil {
		fmt.Fprintln(os.Stderr, "keepit-demo:", err)
		os.Exit(1)
	}
}

func run(plugin string) error {
	ctx, stop := interrupt.Context()
	defer stop()
	sim := keepitsim.New(keepitsim.Options{Seed: rand.Uint64()}) //nolint:gosec // It guards nothing.
	keepit, err := sim.Serve(keepitsim.AnyPort)
	if err != nil {
		return err
	}
	defer keepit.Close()
	fmt.Println("Keepit is simulated at", keepit.URL)

	programs, err := vaultserver.Find()
	if err != nil {
		return err
	}
	var v vault
	if len(programs) > 0 {
		fmt.Printf("The plugin runs in a real server: %s.\n", programs[0])
		v, err = startRealServer(ctx, programs[0], plugin)
	} else {
		fmt.Println("There is no vault or bao on PATH, so a small host drives the plugin's real binary over gRPC.")
		v, err = startHost(ctx, plugin)
	}
	if err != nil {
		return err
	}
	defer v.stop()
	if err := setUp(ctx, v, keepit.EngineConfig(sim.Root())); err != nil {
		return err
	}
	return useAToken(ctx, v, keepit)
}

func step(comment, command string) { fmt.Printf("\n# %s\n$ %s\n", comment, command) }

func setUp(ctx context.Context, v vault, config keepitsim.EngineConfig) error {
	step("Connect the mount. The file has host, username, password and the simulator's ca_cert.",
		"vault write keepit/config @config.json")
	if err := v.write(ctx, "config", config.Fields()); err != nil {
		return err
	}
	step("Define a role.", "vault write keepit/roles/backup-reader acl="+readerACL+" ttl=15m lifetime=8h")
	return v.write(ctx, "roles/backup-reader", map[string]any{"acl": readerACL, "ttl": "15m", "lifetime": "8h"})
}

func useAToken(ctx context.Context, v vault, keepit *keepitsim.Server) error {
	step("Get a token.", "vault read keepit/creds/backup-reader")
	l, err := v.read(ctx, "creds/backup-reader")
	if err != nil {
		return err
	}
	const row = "%-15s %v\n"
	fmt.Printf(row+row, "lease_id", l.id, "lease_duration", l.ttl)
	for _, field := range []string{"username", "password", "url", "account_id", "acl", "expires_at"} {
		fmt.Printf(row, field, l.data[field])
	}
	token := keepitsim.Credentials{Name: fmt.Sprint(l.data["username"]), Password: fmt.Sprint(l.data["password"])}
	if err := signIn(keepit, token, "Use it.", http.StatusOK, readerACL); err != nil {
		return err
	}

	step("Renew its lease.", "vault lease renew "+l.id)
	ttl, err := v.renew(ctx, l.id)
	if err != nil {
		return err
	}
	fmt.Printf(row, "lease_duration", ttl)

	step("Revoke its lease.", "vault lease revoke -sync "+l.id)
	if err := v.revoke(ctx, l.id); err != nil {
		return err
	}
	return signIn(keepit, token, "The token is gone.", http.StatusUnauthorized, "")
}

func signIn(
	keepit *keepitsim.Server, token keepitsim.Credentials, comment string, wantStatus int, wantACL string,
) error {
	step(comment, fmt.Sprintf("curl --cacert ca.pem -u '%s:%s' %s/users/", token.Name, token.Password, keepit.URL))
	status, acl, err := keepit.SignIn(token)
	if err != nil {
		return err
	}
	fmt.Println(status, http.StatusText(status))
	if acl != "" {
		fmt.Println(keepitsim.ACLHeader+":", acl)
	}
	if status != wantStatus || acl != wantACL {
		return fmt.Errorf("the simulator should have answered %d, with acl %q", wantStatus, wantACL)
	}
	return nil
}
