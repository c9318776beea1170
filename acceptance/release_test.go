package acceptance

import (
	"cmp"
	"debug/buildinfo"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	cdx "github.com/CycloneDX/cyclonedx-go"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

const (
	releaseVersion = "v1.2.3"
	releaseName    = gobuild.Plugin + "_1.2.3_"
	thisPlatform   = runtime.GOOS + "/" + runtime.GOARCH
	// releaseFolder is what this machine's archive unpacks to.
	releaseFolder = releaseName + runtime.GOOS + "_" + runtime.GOARCH
)

func runIn(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	command := exec.Command(program, args...)
	command.Dir = dir
	output, err := outputOf(command)
	require.NoError(t, err)
	return output
}

// clone returns a clone of what is committed, outside the checkout.
func clone(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	runIn(t, dir, "git", "clone", "--quiet", "file://"+inProject(t, "."), ".")
	return dir
}

// dist builds this machine's release from source, and returns its folder.
func dist(t *testing.T, source string) string {
	t.Helper()
	out := t.TempDir()
	runIn(t, source, "make", "dist", "VERSION="+releaseVersion, "DIST="+out, "PLATFORMS="+thisPlatform)
	return out
}

// unpackedRelease builds this machine's release once, and returns its folder and that of the unpacked archive.
func unpackedRelease(t *testing.T) (out, folder string) {
	t.Helper()
	out = builtOnce(t, "release", func(dir string) (string, error) {
		build := exec.Command("sh", "-c", `make dist "$@" DIST="$0" && tar -C "$0" -xzf "$0"/*.tar.gz`, dir, "VERSION="+releaseVersion, "PLATFORMS="+thisPlatform)
		build.Dir = projectRoot
		_, err := outputOf(build)
		return dir, err
	})
	return out, filepath.Join(out, releaseFolder)
}

// binarySum returns the SHA-256 that a release gives for its one binary.
func binarySum(t *testing.T, out string) string {
	t.Helper()
	return strings.Fields(runIn(t, out, "cat", releaseName+"binaries.sha256"))[0]
}

// followREADME runs the commands of the README in dir, and requires them to end in a token.
func (s *stage) followREADME(dir string) {
	readme := filepath.Join(dir, "README.md")
	require.NoError(s.t, os.Rename(filepath.Join(s.dir, "config.json"), filepath.Join(dir, "config.json")))
	s.sim.AddConnector("", "Microsoft 365")
	var script string
	for _, heading := range []string{"Check your Keepit account", "Install", "Set up"} {
		script += commandsUnder(s.t, readme, heading)
	}
	command := s.command(dir, "bash", "-euc", script)
	command.Env = append(command.Env, "HOME="+os.Getenv("HOME")) // Go's caches are there.
	output := s.must(outputOf(command))

	require.Regexp(s.t, `(?m)^ready: `, output)
	token := regexp.MustCompile(`(?ms)^password +(\S+)$.*^username +(\S+)$`).FindStringSubmatch(output)
	require.NotNil(s.t, token, output)
	s.requireSignIn(keepitsim.Credentials{Name: token[2], Password: token[1]}, readerACL)
	s.requireSignIn(s.sim.Root(), "")
}

func TestTheREADMEEndsInATokenFromAClone(t *testing.T) {
	slow(t)
	needs(t, "git", "make")
	withServer(t, func(s *stage) { s.followREADME(clone(s.t)) })
}

func TestTheREADMEEndsInATokenFromAnArchive(t *testing.T) {
	slow(t)
	needs(t, "make", "tar", "shasum")
	withServer(t, func(s *stage) {
		built, _ := unpackedRelease(s.t)
		out := s.t.TempDir()
		s.bash(out, "cp -R '"+built+"'/. . && rm -r "+releaseFolder)
		s.bash(out, "shasum -a 256 -c *_SHA256SUMS && tar -xzf *.tar.gz && shasum -a 256 -c *_binaries.sha256")
		folder := filepath.Join(out, releaseFolder)
		require.Equal(s.t, "vault-plugin-secrets-keepit v1.2.3\n", s.bash(folder, "bin/vault-plugin-secrets-keepit --version"))
		s.followREADME(folder)
		require.Contains(s.t, s.vault("plugin", "info", "-version="+releaseVersion, "secret", gobuild.Plugin), binarySum(s.t, out))
	})
}

func TestTwoClonesBuildTheSameRelease(t *testing.T) {
	slow(t)
	needs(t, "git", "make")
	t.Parallel()
	sums := func() string {
		return runIn(t, dist(t, clone(t)), "cat", releaseName+"SHA256SUMS")
	}
	first := sums()
	require.Regexp(t, `^([0-9a-f]{64}  \S+\n){4}$`, first)
	require.Equal(t, first, sums())
}

// The linker's own record in the binary is the witness here; the release is made from go list.
func TestTheBillOfMaterialsAndTheNoticesNameJustWhatIsLinked(t *testing.T) {
	slow(t)
	needs(t, "make", "tar")
	t.Parallel()
	out, folder := unpackedRelease(t)
	info, err := buildinfo.ReadFile(filepath.Join(folder, "bin", gobuild.Plugin))
	require.NoError(t, err)
	require.Contains(t, runIn(t, projectRoot, "cat", "Makefile"), "\nRELEASE_GO := "+info.GoVersion+"\n")
	linked := []string{"stdlib@" + info.GoVersion}
	for _, module := range info.Deps {
		require.NotRegexp(t, `go-containerregistry|cyclonedx|x/vuln`, module.Path)
		linked = append(linked, module.Path+"@"+module.Version)
	}

	bill := decoded[cdx.BOM](t, runIn(t, out, "cat", releaseFolder+".cdx.json"))
	described := bill.Metadata.Component
	require.Equal(t, releaseVersion, described.Version)
	require.Equal(t, &[]cdx.Hash{{Algorithm: cdx.HashAlgoSHA256, Value: binarySum(t, out)}}, described.Hashes)
	var billed []string
	refs, imported := map[string]bool{described.BOMRef: true}, map[string]bool{described.BOMRef: true}
	for _, component := range *bill.Components {
		billed, refs[component.BOMRef] = append(billed, component.Name+"@"+component.Version), true
	}
	require.ElementsMatch(t, linked, billed)
	for _, entry := range *bill.Dependencies {
		for _, ref := range *cmp.Or(entry.Dependencies, new([]string)) {
			imported[ref] = true
		}
	}
	require.Equal(t, refs, imported)

	notices := runIn(t, folder, "cat", "THIRD_PARTY_NOTICES.txt")
	var noticed []string
	for _, heading := range regexp.MustCompile(`={80}\n(\S+)\n={80}\n\n--- `).FindAllStringSubmatch(notices, -1) {
		noticed = append(noticed, heading[1])
	}
	require.ElementsMatch(t, linked, noticed)
	require.Contains(t, notices, "Mozilla Public License")
}
