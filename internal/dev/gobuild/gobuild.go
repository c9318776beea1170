// Package gobuild builds this module's commands the way a release is built.
package gobuild

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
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
	if t.Package == "" {
		t.Package = "cmd/" + Plugin
	}
	if t.OS == "" {
		t.OS, t.Arch = runtime.GOOS, runtime.GOARCH
	}
	binary := filepath.Join(dir, filepath.Base(t.Package))
	if t.OS == "windows" {
		binary += ".exe"
	}
	link := "-s -w"
	if t.Version != "" {
		link += " -X " + module + ".Version=" + t.Version
	}
	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-ldflags", link, "-o", binary, module+"/"+t.Package) //nolint:gosec // The arguments are this module's own.
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+t.OS, "GOARCH="+t.Arch, "GOAMD64=v1", "GOARM64=v8.0")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", t.Package, err, output)
	}
	return binary, nil
}
