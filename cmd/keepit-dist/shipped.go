package main

import (
	"io/fs"
	"path"
	"strings"
)

// shippedFiles returns the project's files that go into every archive beside the binary.
func shippedFiles(source fs.FS) (files []file, err error) {
	// The project's own licence, if it has one.
	licences, err := fs.Glob(source, "LICEN[CS]E*")
	if err != nil {
		return nil, err
	}
	for _, root := range append(licences, "README.md", "SECURITY.md", "docs", "examples", "scripts") {
		err := fs.WalkDir(source, root, func(name string, entry fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			// Tools keep their state in hidden folders, such as an example's .terraform.
			hidden := strings.HasPrefix(entry.Name(), ".")
			if hidden && entry.IsDir() {
				return fs.SkipDir
			} else if hidden || entry.IsDir() {
				return nil
			}
			f := file{name: name, mode: 0o644}
			if path.Ext(name) == ".sh" {
				f.mode = 0o755
			}
			f.content, err = fs.ReadFile(source, name)
			files = append(files, f)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}
