// Command keepit-dist builds a release: archives, bills of materials, an OCI
// image and checksums. The same source and Go release give the same bytes. Run
// it from the module's root.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

var (
	// Vault's catalog takes only semantic versions.
	versionShape  = regexp.MustCompile(`^v\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?$`)
	platformShape = regexp.MustCompile(`^([a-z0-9]+)/([a-z0-9]+)$`)
)

const allPlatforms = "linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64"

func main() {
	version := flag.String("version", keepit.Version, "the release's `version`")
	out := flag.String("out", "dist", "the `folder` for the release")
	platforms := flag.String("platforms", allPlatforms, "what to build for")
	flag.Parse()
	if err := run(*version, *out, strings.Fields(*platforms)); err != nil {
		fmt.Fprintln(os.Stderr, "keepit-dist:", err)
		os.Exit(1)
	}
}

func run(version, out string, platforms []string) error {
	targets, err := parseTargets(version, platforms)
	if err != nil {
		return err
	}
	shipped, err := shippedFiles(os.DirFS("."))
	if err != nil {
		return fmt.Errorf("%w; run this from the module's root", err)
	}
	var builds []build
	for _, target := range targets {
		b, err := compile(target)
		if err != nil {
			return err
		}
		builds = append(builds, b)
	}
	return (&release{version: version, dir: out, progress: os.Stdout}).write(builds, shipped)
}

func parseTargets(version string, platforms []string) (targets []gobuild.Target, err error) {
	if !versionShape.MatchString(version) {
		return nil, fmt.Errorf("the version must look like v1.2.3, not %q", version)
	}
	if len(platforms) == 0 {
		return nil, errors.New("give at least one platform, such as linux/amd64")
	}
	for _, platform := range platforms {
		parts := platformShape.FindStringSubmatch(platform)
		if parts == nil {
			return nil, fmt.Errorf("a platform must look like linux/amd64, not %q; put spaces between several",
				platform)
		}
		target := gobuild.Target{Version: version, OS: parts[1], Arch: parts[2]}
		if slices.Contains(targets, target) {
			return nil, fmt.Errorf("the platform %s is given twice", platform)
		}
		targets = append(targets, target)
	}
	return targets, nil
}
