package acceptance

import (
	"io"
	"log"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// serveImage pushes a layout's image, under its own tag, to a new registry on loopback, and returns the registry's host.
func serveImage(t *testing.T, dir string) string {
	t.Helper()
	server := httptest.NewServer(registry.New(registry.Logger(log.New(io.Discard, "", 0))))
	t.Cleanup(server.Close)
	host := server.Listener.Addr().String()

	root, err := layout.ImageIndexFromPath(dir)
	require.NoError(t, err)
	manifest, err := root.IndexManifest()
	require.NoError(t, err)
	require.Len(t, manifest.Manifests, 1)
	image, err := root.ImageIndex(manifest.Manifests[0].Digest)
	require.NoError(t, err)
	tag, err := name.NewTag(host + "/" + gobuild.Plugin + ":" + manifest.Manifests[0].Annotations["org.opencontainers.image.ref.name"])
	require.NoError(t, err)
	require.NoError(t, remote.WriteIndex(tag, image, remote.WithContext(t.Context())))
	return host
}

// declaration returns the server config of the install page, with its two blanks filled in.
func declaration(t *testing.T, host, sum string) string {
	t.Helper()
	block := blockUnder(t, inProject(t, installPage), "From a registry, in OpenBao", "hcl")
	for blank, value := range map[string]string{"registry.example.com": host, "<the binary's SHA-256>": sum} {
		require.Contains(t, block, blank)
		block = strings.ReplaceAll(block, blank, value)
	}
	return block
}

func TestOpenBaoPullsTheImageAndRunsThePlugin(t *testing.T) {
	slow(t)
	needs(t, "make")
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		if program.Product != "OpenBao" {
			t.Skip("SKIPPED: only OpenBao pulls plugins from a registry")
		}
		out := dist(t, projectRoot)
		host := serveImage(t, filepath.Join(out, releaseName+"oci"))

		_, err := vaultserver.StartDevWith(t.Context(), program, t.TempDir(), declaration(t, host, strings.Repeat("0", 64)))
		require.ErrorContains(t, err, "plugin hash mismatch")

		server, err := vaultserver.StartDevWith(t.Context(), program, t.TempDir(), declaration(t, host, binarySum(t, out)))
		require.NoError(t, err)
		t.Cleanup(server.Stop)
		s := newStage(t, server, 1)
		require.NoError(t, os.Symlink(program.Path, filepath.Join(s.dir, "bao")))
		s.bash(s.dir, commandsUnder(t, inProject(t, installPage), "From a registry, in OpenBao"))
		s.configure("keepit")
		s.requireMountRuns(releaseVersion, s.read(readerCreds))
	})
}
