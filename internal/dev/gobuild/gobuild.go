// Package gobuild builds this module's commands the way a release is built.
package gobuild

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
)

const module = "vault-plugin-secrets-keepit"

// Plugin is the name of the plugin's binary, and of its entry in Vault's catalog.
const Plugin = "vault-plugin-secrets-keepit"

// Target is one binary to build. The zero Target is the plugin for this machine.
type Target struct {
	// Package is relative to the module's root.
	Package  string
	Version  string
	OS, Arch string
}

// Into builds a static binary whose bytes depend only on the source and the Go
// release, and returns its path. The working directory must be in the module.
func (t Target) Into(dir string) (string, error) {
	t = t.withDefaults()
	binary := filepath.Join(dir, filepath.Base(t.Package))
	if t.OS == "windows" {
		binary += ".exe"
	}
	link := "-s -w"
	if t.Version != "" {
		link += " -X " + module + ".Version=" + t.Version
	}
	if output, err := t.command("build", "-ldflags", link, "-o", binary).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", t.Package, err, output)
	}
	return binary, nil
}

func (t Target) withDefaults() Target {
	if t.Package == "" {
		t.Package = "cmd/" + Plugin
	}
	if t.OS == "" {
		t.OS, t.Arch = runtime.GOOS, runtime.GOARCH
	}
	return t
}

// command prepares a go command on the target's package, with a release's settings.
func (t Target) command(verb string, flags ...string) *exec.Cmd {
	args := slices.Concat([]string{verb, "-trimpath", "-buildvcs=false"}, flags, []string{module + "/" + t.Package})
	command := exec.Command("go", args...) //nolint:gosec // The arguments are this module's own.
	command.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+t.OS, "GOARCH="+t.Arch, "GOAMD64=v1", "GOARM64=v8.0")
	return command
}
