package acceptance

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// putToolsOnPath puts what `make tools` installed ahead of the machine's own programs.
func putToolsOnPath(root string) error {
	// The tests run commands in other folders, where a relative path would lead nowhere.
	tools, err := filepath.Abs(filepath.Join(root, ".tools"))
	if err != nil {
		return err
	}
	packages, err := os.ReadDir(tools)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	path := os.Getenv("PATH")
	for _, installed := range packages {
		path = filepath.Join(tools, installed.Name(), "bin") + string(os.PathListSeparator) + path
	}
	return os.Setenv("PATH", path)
}

func TestInstalledToolsComeBeforeTheMachinesOwn(t *testing.T) {
	project, elsewhere, machine := t.TempDir(), t.TempDir(), t.TempDir()
	for _, dir := range []string{filepath.Join(elsewhere, "terraform", "bin"), machine} {
		require.NoError(t, os.MkdirAll(dir, 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "terraform"), nil, 0o700))
	}
	t.Setenv("PATH", machine)
	t.Chdir(project)
	found := func() string {
		require.NoError(t, putToolsOnPath("."))
		path, err := exec.LookPath("terraform")
		require.NoError(t, err)
		return path
	}
	require.Equal(t, filepath.Join(machine, "terraform"), found())
	require.NoError(t, os.Symlink(elsewhere, ".tools"))
	require.Equal(t, filepath.Join(project, ".tools", "terraform", "bin", "terraform"), found())
}
