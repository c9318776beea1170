package mounttest

import (
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"
)

var updateReference = flag.Bool("update-reference", false, "write docs/reference.md from the plugin's OpenAPI output")

const referenceHead = `# Reference

<!-- Made from the plugin's OpenAPI output by: go test -run TestReference ./internal/dev/mounttest -update-reference -->

Paths are inside the mount. ` + "`vault path-help keepit/<path>`" + ` prints the same text.
[Input and limits](input.md) has the forms that each field accepts, and [How the engine works](how-it-works.md#words)
explains the engine's own words.

- A write keeps the fields that it omits, and changes nothing if it fails. It accepts what the matching read returned.
- An unknown field is refused. The error names the field that you probably meant, or else all fields.
- Every list returns ` + "`key_info`, and takes `after` and `limit`" + `.

| Status | Meaning |
|---|---|
| 400 | The request has a mistake |
| 403 | Vault's own policies deny the request. A 403 never comes from Keepit |
| 429 | A cap or a rate limit was reached, or the request could not have finished in its time |
| 502 | Keepit failed, or rejected the root credential |
| 503 | The mount is a copy, or needs a reload or an unseal, or the request ran out of time |
`

// referenceOrder is that in which an operator meets the routes.
var referenceOrder = []string{
	"/config", "/roles/", "/roles/{name}", "/creds/{name}", "/accounts/", "/creds/{name}/{account_id}",
	"/tokens/", "/tokens/{id}", "/revoke-tokens", "/unmanaged/", "/tidy", "/tidy/", "/config/rotate-root",
	"/static-roles/", "/static-roles/{name}", "/static-creds/{name}", "/rotate-role/{name}", "/status", "/status/", "/metrics", "/selftest", "/selftest/",
}

func TestReferenceIsThePluginsOpenAPIOutput(t *testing.T) {
	inWorld(t, switches{}, func(w *world) {
		resp, err := w.backend.HandleRequest(t.Context(), &logical.Request{Operation: logical.HelpOperation})
		require.NoError(w.t, err)
		doc, ok := resp.Data["openapi"].(*framework.OASDocument)
		require.True(w.t, ok)
		require.ElementsMatch(w.t, referenceOrder, slices.Collect(maps.Keys(doc.Paths)))

		page := &referencePage{t: w.t, doc: doc, operationIDs: map[string]bool{}}
		page.WriteString(referenceHead)
		for _, path := range referenceOrder {
			page.route(path, w.backend.Route(strings.NewReplacer("{", "", "}", "").Replace(path[1:])))
		}
		if *updateReference {
			require.NoError(w.t, os.WriteFile("../../../docs/reference.md", []byte(page.String()), 0o644))
		}
		written, err := os.ReadFile("../../../docs/reference.md")
		require.NoError(w.t, err)
		require.Equal(w.t, page.String(), string(written), "run: go test -run TestReference ./internal/dev/mounttest -update-reference")
	})
}

type referencePage struct {
	strings.Builder
	t            tester
	doc          *framework.OASDocument
	operationIDs map[string]bool
}

type properties = map[string]*framework.OASSchema

func (p *referencePage) route(path string, route *framework.Path) {
	item := p.doc.Paths[path]
	require.NotEmpty(p.t, route.HelpDescription, path)
	fmt.Fprintf(&p.Builder, "\n## `%s`\n\n%s\n\n", path[1:], helpAsMarkdown(route.HelpDescription))
	takes, returns := properties{}, properties{}
	read := "read"
	if strings.HasSuffix(path, "/") {
		read = "list"
	}
	for i, op := range []*framework.OASOperation{item.Get, item.Post, item.Patch, item.Delete} {
		if op == nil {
			continue
		}
		require.True(p.t, strings.HasPrefix(op.OperationID, "keepit-") && !p.operationIDs[op.OperationID], "operation id %q", op.OperationID)
		p.operationIDs[op.OperationID] = true
		fmt.Fprintf(&p.Builder, "- **%s**: %s\n", []string{read, "write", "patch", "delete"}[i], op.Summary)
		for _, parameter := range op.Parameters {
			if parameter.Name != "list" {
				takes[parameter.Name] = &framework.OASSchema{Type: parameter.Schema.Type, Description: parameter.Description}
			}
		}
		if op.RequestBody != nil {
			maps.Copy(takes, p.propertiesOf(op.RequestBody.Content))
		}
		if reply := op.Responses[http.StatusOK]; reply != nil {
			maps.Copy(returns, p.propertiesOf(reply.Content))
		}
	}
	p.table("Field", takes)

	var repeated []string
	for _, name := range slices.Sorted(maps.Keys(returns)) {
		if takes[name] != nil && takes[name].Description == returns[name].Description {
			repeated = append(repeated, "`"+name+"`")
			delete(returns, name)
		}
	}
	if len(repeated) > 0 {
		fmt.Fprintf(&p.Builder, "\nA read returns %s.\n", strings.Join(repeated, ", "))
	}
	p.table("Returns", returns)
}

// helpAsMarkdown turns the indented lines of a help text, which are its example commands, into code blocks.
func helpAsMarkdown(help string) string {
	var blocks []string
	var run []string
	inCode := false
	flush := func() {
		text := strings.Trim(strings.Join(run, "\n"), "\n")
		run = nil
		switch {
		case text == "":
		case inCode:
			indent := text[:len(text)-len(strings.TrimLeft(text, " \t"))]
			blocks = append(blocks, "```sh"+strings.ReplaceAll("\n"+text, "\n"+indent, "\n")+"\n```")
		default:
			blocks = append(blocks, escaped(text))
		}
	}
	for line := range strings.SplitSeq(help, "\n") {
		indented := strings.HasPrefix(line, "  ") || strings.HasPrefix(line, "\t")
		if line != "" && indented != inCode {
			flush()
			inCode = indented
		}
		run = append(run, line)
	}
	flush()
	return strings.Join(blocks, "\n\n")
}

// escaped keeps Markdown from taking <name> for a tag, or a bar for the end of a table's cell.
var escaped = strings.NewReplacer("<", `\<`, "|", `\|`).Replace

func (p *referencePage) propertiesOf(content framework.OASContent) properties {
	if content["application/json"] == nil {
		return nil
	}
	return p.doc.Components.Schemas[strings.TrimPrefix(content["application/json"].Schema.Ref, "#/components/schemas/")].Properties
}

func (p *referencePage) table(title string, rows properties) {
	if len(rows) > 0 {
		fmt.Fprintf(&p.Builder, "\n| %s | Type | Meaning |\n|---|---|---|\n", title)
	}
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		require.NotEmpty(p.t, rows[name].Description, name)
		fmt.Fprintf(&p.Builder, "| `%s` | %s | %s |\n", name, rows[name].Type, escaped(rows[name].Description))
	}
}
