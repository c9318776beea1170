package main

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// writeLayout writes an OCI layout with one image for all builds, tagged with
// the version, and returns the layout's index.json.
func writeLayout(dir, version string, builds []build) ([]byte, error) {
	var platforms v1.ImageIndex = empty.Index
	for _, b := range builds {
		image, err := imageOf(b)
		if err != nil {
			return nil, err
		}
		platforms = mutate.AppendManifests(platforms, mutate.IndexAddendum{
			Add:        image,
			Descriptor: v1.Descriptor{Platform: platformOf(b)},
		})
	}
	tag := map[string]string{"org.opencontainers.image.ref.name": version}
	index := mutate.AppendManifests(empty.Index, mutate.IndexAddendum{
		Add:        platforms,
		Descriptor: v1.Descriptor{Annotations: tag},
	})
	if _, err := layout.Write(dir, index); err != nil {
		return nil, err
	}
	if err := makePublic(dir); err != nil {
		return nil, err
	}
	return index.RawManifest()
}

// makePublic gives the layout's files the mode of a release's others. The library leaves layers private.
func makePublic(dir string) error {
	return fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		return os.Chmod(filepath.Join(dir, name), 0o644) //nolint:gosec // A release is public.
	})
}

func platformOf(b build) *v1.Platform {
	platform := &v1.Platform{OS: b.OS, Architecture: b.Arch}
	// OpenBao asks for arm64/v8, and takes no image that leaves the variant out.
	if b.Arch == "arm64" {
		platform.Variant = "v8"
	}
	return platform
}

// imageOf puts the binary in the image's root, which is where OpenBao looks for it.
func imageOf(b build) (v1.Image, error) {
	packed, err := packTar("", []file{b.binary, b.notices})
	if err != nil {
		return nil, err
	}
	open := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(packed)), nil }
	layer, err := tarball.LayerFromOpener(open, tarball.WithMediaType(types.OCILayer))
	if err != nil {
		return nil, err
	}
	platform := platformOf(b)
	blank := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	base, err := mutate.ConfigFile(blank, &v1.ConfigFile{
		OS: platform.OS, Architecture: platform.Architecture, Variant: platform.Variant,
		Created: v1.Time{Time: stamp},
		RootFS:  v1.RootFS{Type: "layers"},
		Config: v1.Config{
			Entrypoint: []string{"/" + b.binary.name},
			Labels: map[string]string{
				"org.opencontainers.image.title":   gobuild.Plugin,
				"org.opencontainers.image.version": b.Version,
			},
		},
	})
	if err != nil {
		return nil, err
	}
	return mutate.Append(base, mutate.Addendum{Layer: layer, History: v1.History{Created: v1.Time{Time: stamp}}})
}
