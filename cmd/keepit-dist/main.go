// Command keepit-dist builds the release archives and their checksums. The same
// source and Go release give the same bytes. Run it from the module's root.
package main

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// Vault's catalog takes only semantic versions.
var versionShape = regexp.MustCompile(`^v\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?$`)

// shipped goes into every archive beside the binary.
var shipped = []string{"README.md", "docs", "examples", "scripts/install.sh"}

func main() {
	version := flag.String("version", keepit.Version, "the release's `version`")
	out := flag.String("out", "dist", "the `folder` for the archives")
	platforms := flag.String("platforms", "linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64", "what to build for")
	flag.Parse()
	if err := run(*version, *out, strings.Fields(*platforms)); err != nil {
		fmt.Fprintln(os.Stderr, "keepit-dist:", err)
		os.Exit(1)
	}
}

func run(version, out string, platforms []string) error {
	if !versionShape.MatchString(version) {
		return fmt.Errorf("the version must look like v1.2.3, not %q", version)
	}
	if err := os.MkdirAll(out, 0o750); err != nil {
		return err
	}
	release := gobuild.Plugin + "_" + strings.TrimPrefix(version, "v")
	var sums strings.Builder
	for _, platform := range platforms {
		target := gobuild.Target{Version: version}
		target.OS, target.Arch, _ = strings.Cut(platform, "/")
		files, err := contents(target)
		if err != nil {
			return err
		}
		folder, extension, pack := release+"_"+target.OS+"_"+target.Arch, ".tar.gz", packTar
		if target.OS == "windows" {
			extension, pack = ".zip", packZip
		}
		archive, err := pack(folder, files)
		if err != nil {
			return err
		}
		if err := publish(filepath.Join(out, folder+extension), archive); err != nil {
			return err
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(archive), folder+extension)
	}
	return publish(filepath.Join(out, release+"_SHA256SUMS"), []byte(sums.String()))
}

func publish(name string, content []byte) error {
	fmt.Println(name)
	return os.WriteFile(name, content, 0o644) //nolint:gosec // A release is public.
}

func contents(target gobuild.Target) ([]file, error) {
	dir, err := os.MkdirTemp("", "keepit-dist-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	binary, err := target.Into(dir)
	if err != nil {
		return nil, err
	}
	content, err := os.ReadFile(binary) //nolint:gosec // It was just built.
	if err != nil {
		return nil, err
	}
	files := []file{{"bin/" + filepath.Base(binary), content, 0o755}}

	source := os.DirFS(".")
	for _, root := range shipped {
		err := fs.WalkDir(source, root, func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() || strings.HasPrefix(entry.Name(), ".") {
				return err
			}
			f := file{name: name, mode: 0o644}
			if path.Ext(name) == ".sh" {
				f.mode = 0o755
			}
			f.content, err = fs.ReadFile(source, name)
			files = append(files, f)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}
