package main

import (
	"debug/buildinfo"
	"os"
	"path/filepath"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// build is the plugin for one platform, with what went into it.
type build struct {
	gobuild.Target
	binary, notices file
	modules         []gobuild.Module
}

func compile(target gobuild.Target) (build, error) {
	dir, err := os.MkdirTemp("", "keepit-dist-")
	if err != nil {
		return build{}, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	path, err := target.Into(dir)
	if err != nil {
		return build{}, err
	}
	content, err := os.ReadFile(path) //nolint:gosec // It was just built.
	if err != nil {
		return build{}, err
	}
	modules, err := modulesOf(target, path)
	if err != nil {
		return build{}, err
	}
	text, err := notices(modules)
	if err != nil {
		return build{}, err
	}
	return build{
		Target:  target,
		binary:  file{name: filepath.Base(path), content: content, mode: 0o755},
		notices: file{name: "THIRD_PARTY_NOTICES.txt", content: text, mode: 0o644},
		modules: modules,
	}, nil
}

// modulesOf gives a version to the two modules that go.mod has none for.
func modulesOf(target gobuild.Target, binary string) ([]gobuild.Module, error) {
	info, err := buildinfo.ReadFile(binary)
	if err != nil {
		return nil, err
	}
	modules, err := target.Modules()
	for i, m := range modules {
		if m.Main {
			modules[i].Version = target.Version
		} else if m.Path == gobuild.Standard {
			modules[i].Version = info.GoVersion
		}
	}
	return modules, err
}
