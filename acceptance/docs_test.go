package acceptance

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func inProject(t *testing.T, path string) string {
	t.Helper()
	absolute, err := filepath.Abs(filepath.Join(projectRoot, path))
	require.NoError(t, err)
	return absolute
}

// commandsUnder returns the first sh block under a heading of a Markdown file.
func commandsUnder(t *testing.T, file, heading string) string {
	t.Helper()
	return blockUnder(t, file, heading, "sh")
}

func blockUnder(t *testing.T, file, heading, language string) string {
	t.Helper()
	return blocksUnder(t, file, heading, language)[0]
}

// blocksUnder returns each block in a language under a heading, of which there must be one.
func blocksUnder(t *testing.T, file, heading, language string) (blocks []string) {
	t.Helper()
	page, err := os.ReadFile(file)
	require.NoError(t, err)
	_, section, _ := strings.Cut(string(page), "## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, rest := range strings.Split(section, "```"+language+"\n")[1:] {
		block, _, _ := strings.Cut(rest, "```")
		blocks = append(blocks, block)
	}
	require.NotEmpty(t, blocks, "%s has no %s block under %q", file, language, heading)
	return blocks
}

// needs skips a test whose recipe uses a program that is not installed.
func needs(t *testing.T, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			t.Skipf("SKIPPED: it needs %s", name)
		}
	}
}
