package main

import (
	"archive/tar"
	"archive/zip"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/validate"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

const prefix = gobuild.Plugin + "_1.2.3_"

// writeRelease writes a release whose binaries hold their platform's name and the given text.
func writeRelease(t *testing.T, dir, text string, platforms ...string) {
	t.Helper()
	targets, err := parseTargets("v1.2.3", platforms)
	require.NoError(t, err)
	var builds []build
	for i, target := range targets {
		builds = append(builds, build{target, file{"plugin", []byte(platforms[i] + text), 0o755}, file{"NOTICES", []byte("notices"), 0o644},
			[]gobuild.Module{{Path: gobuild.Plugin, Version: target.Version, Main: true}}})
	}
	require.NoError(t, (&release{version: "v1.2.3", dir: dir, progress: io.Discard}).write(builds, []file{{"README.md", []byte("read me"), 0o644}}))
}

func filesIn(t *testing.T, dir fs.FS) map[string]string {
	t.Helper()
	files := map[string]string{}
	require.NoError(t, fs.WalkDir(dir, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := fs.ReadFile(dir, name)
		files[name] = string(content)
		return err
	}))
	return files
}

func TestTheChecksumsCoverEveryFileAndEveryBinary(t *testing.T) {
	dir := t.TempDir()
	writeRelease(t, dir, "", "linux/amd64", "windows/amd64")
	files := filesIn(t, os.DirFS(dir))
	var want []string
	for name, content := range files {
		if strings.Contains(name, "/blobs/") {
			info, err := os.Stat(filepath.Join(dir, name))
			require.NoError(t, err)
			require.Equal(t, fs.FileMode(0o644), info.Mode())
		}
		if !strings.Contains(name, "/blobs/") && !strings.HasSuffix(name, "oci-layout") && name != prefix+"SHA256SUMS" {
			want = append(want, fmt.Sprintf("%x  %s", sha256.Sum256([]byte(content)), name))
		}
	}
	require.Len(t, want, 6)
	require.ElementsMatch(t, want, strings.Split(strings.TrimSpace(files[prefix+"SHA256SUMS"]), "\n"))
	require.Equal(t, fmt.Sprintf("%x  %slinux_amd64/bin/plugin\n%x  %[2]swindows_amd64/bin/plugin\n",
		sha256.Sum256([]byte("linux/amd64")), prefix, sha256.Sum256([]byte("windows/amd64"))), files[prefix+"binaries.sha256"])
}

func TestWindowsGetsAZipAndNoImage(t *testing.T) {
	dir, folder := t.TempDir(), prefix+"windows_amd64"
	writeRelease(t, dir, "", "windows/amd64")
	archive, err := zip.OpenReader(filepath.Join(dir, folder+".zip"))
	require.NoError(t, err)
	defer func() { require.NoError(t, archive.Close()) }()
	require.Equal(t, map[string]string{folder + "/bin/plugin": "windows/amd64", folder + "/NOTICES": "notices", folder + "/README.md": "read me"}, filesIn(t, archive))
	require.NoDirExists(t, filepath.Join(dir, prefix+"oci"))
}

func TestAReleaseKeepsNothingOfAnEarlierRun(t *testing.T) {
	fresh, used := t.TempDir(), t.TempDir()
	writeRelease(t, used, "earlier", "linux/amd64", "linux/arm64")
	for _, dir := range []string{fresh, used} {
		writeRelease(t, dir, "", "linux/amd64", "linux/arm64")
	}
	require.Equal(t, filesIn(t, os.DirFS(fresh)), filesIn(t, os.DirFS(used)))
}

func TestTheImageHasEachBinaryInItsRootUnderThePlatformThatOpenBaoAsksFor(t *testing.T) {
	dir := t.TempDir()
	writeRelease(t, dir, "", "linux/amd64", "linux/arm64", "darwin/arm64", "windows/amd64")
	root, err := layout.ImageIndexFromPath(filepath.Join(dir, prefix+"oci"))
	require.NoError(t, err)
	require.NoError(t, validate.Index(root))
	manifests := func(index v1.ImageIndex) []v1.Descriptor {
		manifest, err := index.IndexManifest()
		require.NoError(t, err)
		return manifest.Manifests
	}
	tagged := manifests(root)
	require.Len(t, tagged, 1)
	require.Equal(t, "v1.2.3", tagged[0].Annotations["org.opencontainers.image.ref.name"])
	platforms, err := root.ImageIndex(tagged[0].Digest)
	require.NoError(t, err)

	binaries := map[string]string{}
	for _, entry := range manifests(platforms) {
		image, err := platforms.Image(entry.Digest)
		require.NoError(t, err)
		extracted := mutate.Extract(image)
		files := tar.NewReader(extracted)
		header, err := files.Next()
		require.NoError(t, err)
		require.Equal(t, "plugin", header.Name)
		content, err := io.ReadAll(files)
		require.NoError(t, err)
		require.NoError(t, extracted.Close())
		binaries[entry.Platform.String()] = string(content)
	}
	require.Equal(t, map[string]string{"linux/amd64": "linux/amd64", "linux/arm64/v8": "linux/arm64", "darwin/arm64/v8": "darwin/arm64"}, binaries)
}

func TestABadVersionOrPlatformIsRefusedBeforeAnythingIsBuilt(t *testing.T) {
	for cause, args := range map[string][]string{
		"must look like v1.2.3":      {"1.2.3", "linux/amd64"},
		"at least one platform":      {"v1.2.3"},
		`linux/amd64, not "linux"`:   {"v1.2.3", "linux/amd64", "linux"},
		"put spaces between":         {"v1.2.3", "linux/amd64,linux/arm64"},
		"linux/amd64 is given twice": {"v1.2.3", "linux/amd64", "linux/amd64"},
		"from the module's root":     {"v1.2.3", "linux/amd64"},
	} {
		out := filepath.Join(t.TempDir(), "dist")
		require.ErrorContains(t, run(args[0], out, args[1:]), cause)
		require.NoDirExists(t, out)
	}
}

func TestAnArchiveGetsTheOwnersLicenceAndNothingHidden(t *testing.T) {
	source, want := fstest.MapFS{}, []string{"LICENSE", "README.md", "SECURITY.md", "docs/a.md", "examples/a/b.tf", "scripts/install.sh", "scripts/launcher.sh", "scripts/who-had-token.sh"}
	for _, name := range append([]string{"go.mod", "docs/.swap", "examples/a/.terraform/state"}, want...) {
		source[name] = &fstest.MapFile{}
	}
	files, err := shippedFiles(source)
	require.NoError(t, err)
	var names []string
	for _, f := range files {
		names = append(names, f.name)
	}
	require.Equal(t, want, names)
}
