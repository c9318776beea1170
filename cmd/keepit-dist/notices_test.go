package main

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// moduleWith returns a module that has these files, and links only its package a/b.
func moduleWith(t *testing.T, names ...string) gobuild.Module {
	t.Helper()
	dir, files := t.TempDir(), fstest.MapFS{"a/b/b.go": {}}
	for _, name := range names {
		files[name] = &fstest.MapFile{Data: []byte("text of " + name)}
	}
	require.NoError(t, os.CopyFS(dir, files))
	return gobuild.Module{Path: "example.test/m", Version: "v1.0.0", Dir: dir, PackageDirs: []string{filepath.Join(dir, "a", "b")}}
}

func TestNoticesHaveTheLegalTextsOfLinkedCodeOnly(t *testing.T) {
	linked := moduleWith(t, "LICENSE-MIT", "License.txt", "NOTICE", "a/COPYING", "a/b/license.go", "a/b/notice_response.txt", "other/LICENSE")
	text, err := notices([]gobuild.Module{{Path: "main", Main: true}, linked})
	require.NoError(t, err)
	require.Contains(t, string(text), "\nexample.test/m@v1.0.0\n")
	require.Equal(t, []string{"text of LICENSE-MIT", "text of License.txt", "text of NOTICE", "text of a/COPYING"}, regexp.MustCompile(`text of .*`).FindAllString(string(text), -1))
}

func TestAModuleWithoutALicenceStopsTheRelease(t *testing.T) {
	_, err := notices([]gobuild.Module{moduleWith(t, "NOTICE", "a/LICENSE")})
	require.ErrorContains(t, err, "example.test/m@v1.0.0 has no licence file")
}
