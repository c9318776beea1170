package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"strings"

	cdx "github.com/CycloneDX/cyclonedx-go"
	"github.com/google/uuid"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
)

// billOfMaterials describes one binary in CycloneDX. It has no time and no
// random number, so that it comes out the same each time.
func billOfMaterials(b build) ([]byte, error) {
	sum := sha256.Sum256(b.binary.content)
	refs := map[string]string{}
	for _, m := range b.modules {
		refs[m.Path] = packageURL(m)
	}

	bill := cdx.NewBOM()
	bill.SerialNumber = uuid.NewSHA1(uuid.Nil, sum[:]).URN()
	var components []cdx.Component
	var dependencies []cdx.Dependency
	for _, m := range b.modules {
		component := cdx.Component{
			BOMRef:     refs[m.Path],
			PackageURL: refs[m.Path],
			Type:       cdx.ComponentTypeLibrary,
			Name:       m.Path,
			Version:    m.Version,
		}
		if m.Sum != "" {
			// It is a hash of a list of hashes, which no tool could check as the module's SHA-256.
			component.Properties = &[]cdx.Property{{Name: "go:sum", Value: m.Sum}}
		}
		if m.Main {
			component.Type = cdx.ComponentTypeApplication
			component.Hashes = &[]cdx.Hash{{Algorithm: cdx.HashAlgoSHA256, Value: hex.EncodeToString(sum[:])}}
			component.Properties = &[]cdx.Property{{Name: "go:platform", Value: b.OS + "/" + b.Arch}}
			bill.Metadata = &cdx.Metadata{Component: &component}
		} else {
			components = append(components, component)
		}
		var imports []string
		for _, path := range m.Imports {
			imports = append(imports, refs[path])
		}
		dependencies = append(dependencies, cdx.Dependency{Ref: component.BOMRef, Dependencies: &imports})
	}
	bill.Components = &components
	bill.Dependencies = &dependencies

	var out bytes.Buffer
	err := cdx.NewBOMEncoder(&out, cdx.BOMFileFormatJSON).SetPretty(true).EncodeVersion(bill, cdx.SpecVersion1_6)
	return out.Bytes(), err
}

func packageURL(m gobuild.Module) string {
	// Lists of advisories know go1.2.3 as stdlib@1.2.3.
	return "pkg:golang/" + m.Path + "@" + url.QueryEscape(strings.TrimPrefix(m.Version, "go"))
}
