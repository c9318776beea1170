// Package vaultserver runs a real Vault or OpenBao on loopback, for the demo,
// the acceptance tests and the benchmarks.
package vaultserver

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// HowToGetOne is what to tell someone who has no server.
const HowToGetOne = `Install Vault (https://developer.hashicorp.com/vault/install) or OpenBao
(https://openbao.org/downloads/), and put vault or bao on PATH or its path in VAULT_BIN.
For the tests, "make tools TOOLS=vault" is enough.`

// Program is a vault or bao binary.
type Program struct {
	Path string
	// Product is Vault or OpenBao.
	Product string
	Version string
	// Env is added to the environment of its servers.
	Env []string
}

func (p Program) String() string { return p.Product + " " + p.Version }

// Find returns the program in VAULT_BIN if that is set, and otherwise each of
// vault and bao that is on PATH.
func Find() (programs []Program, err error) {
	chosen := os.Getenv("VAULT_BIN")
	names := []string{"vault", "bao"}
	if chosen != "" {
		names = []string{chosen}
	}
	for _, name := range names {
		path, err := exec.LookPath(name)
		if err != nil && chosen != "" {
			return nil, fmt.Errorf("VAULT_BIN: %w", err)
		} else if err != nil {
			continue
		}
		program, err := identify(path)
		if err != nil {
			return nil, err
		}
		// One is often a link to the other.
		if len(programs) == 0 || programs[0].String() != program.String() {
			programs = append(programs, program)
		}
	}
	return programs, nil
}

func identify(path string) (Program, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return Program{}, err
	}
	output, err := exec.Command(path, "version").Output() //nolint:gosec // The user chose it.
	words := strings.Fields(string(output))
	if err != nil || len(words) < 2 || (words[0] != "Vault" && words[0] != "OpenBao") {
		return Program{}, fmt.Errorf("%s does not answer `version` as Vault or OpenBao does", path)
	}
	return Program{Path: path, Product: words[0], Version: strings.TrimSuffix(words[1], ",")}, nil
}

// environment is ours, less all that could point a command at another server
// or at the user's own token.
func environment(home string) (env []string) {
	for _, entry := range os.Environ() {
		if !strings.HasPrefix(entry, "VAULT_") && !strings.HasPrefix(entry, "BAO_") {
			env = append(env, entry)
		}
	}
	return append(env, "HOME="+home)
}
