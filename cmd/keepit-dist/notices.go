package main

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

var (
	licenceName = regexp.MustCompile(`(?i)^((un)?licen[cs]e|copying)([-._].*)?$`)
	noticeName  = regexp.MustCompile(`(?i)^(notice|patents|copyright)(\.(md|txt))?$`)
)

const noticesIntroduction = `The plugin's binary has code from the Go modules below. Each is followed by its
licence and notices, as its authors wrote them. "go mod download MODULE@VERSION"
fetches a module's source; that of stdlib comes with the Go release that it names.
`

// notices returns the legal texts of all modules but the main one.
func notices(modules []gobuild.Module) ([]byte, error) {
	text := bytes.NewBufferString(noticesIntroduction)
	rule := strings.Repeat("=", 80)
	for _, m := range modules {
		if m.Main {
			continue
		}
		names, err := legalFiles(m)
		if err != nil {
			return nil, err
		}
		fmt.Fprintf(text, "\n%s\n%s@%s\n%s\n", rule, m.Path, m.Version, rule)
		for _, name := range names {
			content, err := fs.ReadFile(os.DirFS(m.Dir), name)
			if err != nil {
				return nil, err
			}
			fmt.Fprintf(text, "\n--- %s ---\n\n%s\n", name, bytes.TrimRight(content, "\r\n"))
		}
	}
	return text.Bytes(), nil
}

// legalFiles looks in each linked package's folder and in those above it, as
// code that a module took from elsewhere has its licence beside it.
func legalFiles(m gobuild.Module) (names []string, err error) {
	dirs := map[string]bool{".": true}
	for _, dir := range m.PackageDirs {
		if dir, err = filepath.Rel(m.Dir, dir); err != nil {
			return nil, err
		}
		for dir = filepath.ToSlash(dir); !dirs[dir]; dir = path.Dir(dir) {
			dirs[dir] = true
		}
	}
	licensed := false
	for _, dir := range slices.Sorted(maps.Keys(dirs)) {
		entries, err := fs.ReadDir(os.DirFS(m.Dir), dir)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			name := entry.Name()
			if entry.IsDir() || path.Ext(name) == ".go" {
				continue
			}
			isLicence := licenceName.MatchString(name)
			if isLicence || noticeName.MatchString(name) {
				names = append(names, path.Join(dir, name))
			}
			if isLicence && dir == "." {
				licensed = true
			}
		}
	}
	if !licensed {
		return nil, fmt.Errorf("%s@%s has no licence file in %s, so it cannot be shipped", m.Path, m.Version, m.Dir)
	}
	return names, nil
}
