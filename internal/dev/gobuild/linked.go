package gobuild

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Standard is the Path of the Module that stands for Go's runtime and standard library.
const Standard = "stdlib"

// Module is a module with code in a binary.
type Module struct {
	Path string
	// Version and Sum are those of go.sum. The main module and Standard have neither.
	Version, Sum string
	Main         bool
	// Dir has its source, and PackageDirs that of its packages in the binary.
	Dir         string
	PackageDirs []string
	// Imports are the paths of the other modules that those packages import, in order.
	Imports []string
}

// listedPackage and listedModule are what go list prints.
type listedPackage struct {
	ImportPath, Dir, Root string
	Imports               []string
	Module                *listedModule
}

type listedModule struct {
	Path, Version, Sum, Dir string
	Main                    bool
	Replace                 *listedModule
}

// Modules returns the modules that the target's binary links, in order of path.
func (t Target) Modules() ([]Module, error) {
	packages, err := t.withDefaults().packages()
	if err != nil {
		return nil, err
	}
	byPath := map[string]*Module{}
	owners := map[string]string{}
	for _, p := range packages {
		owner := p.owner()
		if byPath[owner.Path] == nil {
			byPath[owner.Path] = &owner
		}
		m := byPath[owner.Path]
		m.PackageDirs = append(m.PackageDirs, p.Dir)
		owners[p.ImportPath] = m.Path
		// go list prints a package after all that it imports.
		for _, imported := range p.Imports {
			if other := owners[imported]; other != "" && other != m.Path && !slices.Contains(m.Imports, other) {
				m.Imports = append(m.Imports, other)
			}
		}
	}
	var modules []Module
	for _, path := range slices.Sorted(maps.Keys(byPath)) {
		slices.Sort(byPath[path].Imports)
		modules = append(modules, *byPath[path])
	}
	return modules, nil
}

func (p listedPackage) owner() Module {
	m := p.Module
	if m == nil {
		return Module{Path: Standard, Dir: p.Root}
	}
	if m.Replace != nil {
		m = m.Replace
	}
	return Module{Path: m.Path, Version: m.Version, Sum: m.Sum, Main: m.Main, Dir: m.Dir}
}

func (t Target) packages() (packages []listedPackage, err error) {
	var complaint strings.Builder
	list := t.command("list", "-deps", "-json=ImportPath,Dir,Root,Imports,Module")
	list.Stderr = &complaint
	output, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("listing the packages of %s: %w\n%s", t.Package, err, &complaint)
	}
	for decoder := json.NewDecoder(bytes.NewReader(output)); decoder.More(); {
		var p listedPackage
		if err := decoder.Decode(&p); err != nil {
			return nil, fmt.Errorf("reading what go list printed: %w", err)
		}
		packages = append(packages, p)
	}
	return packages, nil
}
