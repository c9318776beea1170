// Command vulngate runs govulncheck on the plugin, and fails if the plugin can
// reach an advisory. govulncheck alone would always fail, as it has no way to
// excuse the advisories that SECURITY.md explains. Run it from the module's root.
package main

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

const govulncheck = "golang.org/x/vuln/cmd/govulncheck@v1.10.0"

func main() {
	database := flag.String("db", "", "the `URL` of the advisories, if not govulncheck's own")
	flag.Parse()
	if err := run(*database); err != nil {
		fmt.Fprintln(os.Stderr, "vulngate:", err)
		os.Exit(1)
	}
}

func run(database string) error {
	// go run puts its own toolchain first on PATH, without which govulncheck misreads a newer standard library.
	args := []string{"run", "-trimpath", govulncheck, "-format=json"}
	if database != "" {
		args = append(args, "-db="+database)
	}
	args = append(args, "./cmd/"+gobuild.Plugin)
	command := exec.Command("go", args...)
	command.Env = append(os.Environ(), "CGO_ENABLED=0")
	command.Stderr = os.Stderr
	output, err := command.Output()
	if err != nil {
		return fmt.Errorf("govulncheck did not finish, so nothing was checked: %w", err)
	}
	found, err := readScan(bytes.NewReader(output))
	if err != nil {
		return err
	}
	return found.report(os.Stdout)
}
