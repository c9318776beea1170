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
	page, err := os.ReadFile(file)
	require.NoError(t, err)
	_, section, _ := strings.Cut(string(page), "## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	_, block, _ := strings.Cut(section, "```"+language+"\n")
	block, _, found := strings.Cut(block, "```")
	require.True(t, found, "%s has no %s block under %q", file, language, heading)
	return block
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
