package acceptance

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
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

// dist builds this machine's archive from source, and returns its folder.
func dist(t *testing.T, source string) string {
	t.Helper()
	out := t.TempDir()
	runIn(t, source, "go", "run", "./cmd/keepit-dist", "-version=v1.2.3", "-out="+out, "-platforms="+runtime.GOOS+"/"+runtime.GOARCH)
	return out
}

// followREADME runs the commands of the README in dir, and requires them to end in a token.
func (s *stage) followREADME(dir string) {
	readme := filepath.Join(dir, "README.md")
	require.NoError(s.t, os.Rename(filepath.Join(s.dir, "config.json"), filepath.Join(dir, "config.json")))
	command := s.command(dir, "bash", "-euc", commandsUnder(s.t, readme, "Install")+commandsUnder(s.t, readme, "Set up"))
	command.Env = append(command.Env, "HOME="+os.Getenv("HOME")) // Go's caches are there.
	output := s.must(outputOf(command))

	require.Regexp(s.t, `(?m)^failed +\[\]$`, output)
	require.Regexp(s.t, `(?m)^unknown +\[\]$`, output)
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
	needs(t, "tar", "shasum")
	withServer(t, func(s *stage) {
		out := dist(s.t, projectRoot)
		s.bash(out, "shasum -a 256 -c *_SHA256SUMS && tar -xzf *.tar.gz")
		folder := filepath.Join(out, "vault-plugin-secrets-keepit_1.2.3_"+runtime.GOOS+"_"+runtime.GOARCH)
		require.Equal(s.t, "vault-plugin-secrets-keepit v1.2.3\n", s.bash(folder, "bin/vault-plugin-secrets-keepit --version"))
		s.followREADME(folder)
	})
}

func TestTwoClonesBuildTheSameArchive(t *testing.T) {
	slow(t)
	needs(t, "git")
	t.Parallel()
	sums := func() string {
		return runIn(t, dist(t, clone(t)), "cat", "vault-plugin-secrets-keepit_1.2.3_SHA256SUMS")
	}
	first := sums()
	require.Regexp(t, `^[0-9a-f]{64}  \S+\n$`, first)
	require.Equal(t, first, sums())
}
