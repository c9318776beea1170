// Package acceptance tests the plugin through each real Vault and OpenBao that
// it finds, using the files and commands that examples/ and the docs offer.
package acceptance

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// projectRoot is relative to this package.
const projectRoot = ".."

var (
	needServer = flag.Bool("need-server", false, "fail if there is no Vault or OpenBao")

	programs []vaultserver.Program
	plugin   string
)

func TestMain(m *testing.M) {
	flag.Parse()
	if err := run(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(m *testing.M) (err error) {
	if err := putToolsOnPath(projectRoot); err != nil {
		return err
	}
	if programs, err = vaultserver.Find(); err != nil {
		return err
	}
	if len(programs) == 0 {
		if *needServer {
			return fmt.Errorf("the acceptance tests need a real server.\n%s", vaultserver.HowToGetOne)
		}
		m.Run()
		banner("NO VAULT OR OPENBAO FOUND: THE ACCEPTANCE TESTS WERE SKIPPED, NOT PASSED.\n" + vaultserver.HowToGetOne)
		return nil
	}
	dir, err := os.MkdirTemp("", "keepit-acceptance-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if plugin, err = (gobuild.Target{}).Into(dir); err != nil {
		return err
	}
	m.Run()
	if fmt.Println("Servers:", programs); testing.Short() {
		banner("The slow acceptance tests were SKIPPED. `make acceptance` runs them.")
	}
	return nil
}

func banner(text string) {
	rule := strings.Repeat("!", 88)
	fmt.Printf("\n%s\n%s\n%s\n\n", rule, text, rule)
}

// forEachProgram runs a test once with each server program.
func forEachProgram(t *testing.T, test func(*testing.T, vaultserver.Program)) {
	t.Helper()
	if len(programs) == 0 {
		t.Skip("SKIPPED: there is no vault or bao in .tools, on PATH or in VAULT_BIN")
	}
	t.Parallel()
	for _, program := range programs {
		t.Run(program.String(), func(t *testing.T) {
			t.Parallel()
			test(t, program)
		})
	}
}

func slow(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("SKIPPED: it is slow; `make acceptance` runs it")
	}
}
