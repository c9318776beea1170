package main

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// release names and writes the files of one version.
type release struct {
	version, dir string
	// progress gets the path of each file once it is written.
	progress io.Writer
	sums     checksums
}

// checksums is a list that shasum -c can check.
type checksums struct{ bytes.Buffer }

func (c *checksums) add(name string, content []byte) {
	fmt.Fprintf(&c.Buffer, "%x  %s\n", sha256.Sum256(content), name)
}

func (r *release) name(suffix string) string {
	return gobuild.Plugin + "_" + strings.TrimPrefix(r.version, "v") + "_" + suffix
}

func (r *release) write(builds []build, shipped []file) error {
	if err := os.MkdirAll(r.dir, 0o750); err != nil {
		return err
	}
	var binaries checksums
	for _, b := range builds {
		folder := r.name(b.OS + "_" + b.Arch)
		binary := b.binary
		binary.name = "bin/" + binary.name
		binaries.add(folder+"/"+binary.name, binary.content)
		if err := r.writeArchive(b.OS, folder, append([]file{binary, b.notices}, shipped...)); err != nil {
			return err
		}
		bill, err := billOfMaterials(b)
		if err != nil {
			return err
		}
		if err := r.publish(folder+".cdx.json", bill); err != nil {
			return err
		}
	}
	if err := r.publish(r.name("binaries.sha256"), binaries.Bytes()); err != nil {
		return err
	}
	if err := r.writeImage(builds); err != nil {
		return err
	}
	return r.publish(r.name("SHA256SUMS"), r.sums.Bytes())
}

func (r *release) writeArchive(system, folder string, files []file) error {
	extension, pack := ".tar.gz", packTar
	if system == "windows" {
		extension, pack = ".zip", packZip
	}
	archive, err := pack(folder, files)
	if err != nil {
		return err
	}
	return r.publish(folder+extension, archive)
}

func (r *release) writeImage(builds []build) error {
	name := r.name("oci")
	dir := filepath.Join(r.dir, name)
	// An earlier run's blobs would stay in the layout.
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	// OpenBao on Windows asks for a platform named after the system's build, which no image can match.
	builds = slices.DeleteFunc(slices.Clone(builds), func(b build) bool { return b.OS == "windows" })
	if len(builds) == 0 {
		return nil
	}
	index, err := writeLayout(dir, r.version, builds)
	if err != nil {
		return fmt.Errorf("writing the image: %w", err)
	}
	// The index leads to every blob by its digest, so its checksum covers them all.
	return r.publish(name+"/index.json", index)
}

func (r *release) publish(name string, content []byte) error {
	path := filepath.Join(r.dir, name)
	if err := os.WriteFile(path, content, 0o644); err != nil { //nolint:gosec // A release is public.
		return err
	}
	r.sums.add(name, content)
	_, err := fmt.Fprintln(r.progress, path)
	return err
}
