// Package nametemplate is Vault's template language with bounds on run time
// and output, so that a role's author cannot stall the plugin.
package nametemplate

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	texttemplate "text/template"
	"text/template/parse"
	"time"

	"github.com/hashicorp/go-secure-stdlib/base62"
	"github.com/hashicorp/vault/sdk/helper/template"
)

const (
	maxSource = 4 << 10

	// maxValue bounds each value inside a template. With no loops, that bounds
	// both the work and the output.
	maxValue = 1 << 10
)

var (
	errLoop    = errors.New("range, define, block and template are not allowed")
	errTooLong = fmt.Errorf("a value inside the template is longer than %d bytes", maxValue)

	// wideVerb finds a printf width of 1000 or more, or one taken from an argument.
	wideVerb = regexp.MustCompile(`%[^a-zA-Z%]*(\*|\d{4})`)
)

// Data is what a template can refer to.
type Data struct {
	RoleName    string
	DisplayName string
	EntityID    string
	EntityName  string
	TokenID     string
	ACL         string
}

// Template is a parsed template. The zero Template is unset.
type Template struct {
	source string
	parsed template.StringTemplate
}

// Parse reads a template. Empty text gives the zero Template.
func Parse(source string) (Template, error) {
	if source == "" {
		return Template{}, nil
	}
	if len(source) > maxSource {
		return Template{}, fmt.Errorf("a template has at most %d bytes, and this one has %d", maxSource, len(source))
	}
	tree := parse.New("template")
	trees := map[string]*parse.Tree{}
	tree.Mode = parse.SkipFuncCheck
	if _, err := tree.Parse(source, "", "", trees); err != nil {
		return Template{}, err
	}
	if len(trees) > 1 || trees["template"] != tree || loops(tree.Root) {
		return Template{}, errLoop
	}
	parsed, err := template.NewTemplate(append(boundedFunctions(), template.Template(source))...)
	if err != nil {
		return Template{}, err
	}
	return Template{source: source, parsed: parsed}, nil
}

// NamesEntity reports whether the template needs EntityName, which costs a call to the server.
func (t Template) NamesEntity() bool { return strings.Contains(t.source, "EntityName") }

func loops(list *parse.ListNode) bool {
	return list != nil && slices.ContainsFunc(list.Nodes, func(node parse.Node) bool {
		switch n := node.(type) {
		case *parse.IfNode:
			return loops(n.List) || loops(n.ElseList)
		case *parse.WithNode:
			return loops(n.List) || loops(n.ElseList)
		}
		return node.Type() == parse.NodeRange || node.Type() == parse.NodeTemplate
	})
}

// boundedFunctions replaces each function whose result can outgrow its input.
func boundedFunctions() []template.Opt {
	options := []template.Opt{
		template.Function("random", func(n int) (string, error) {
			if n < 1 || n > maxValue {
				return "", fmt.Errorf("the length must be between 1 and %d", maxValue)
			}
			return base62.Random(n)
		}),
		template.Function("replace", func(from, to, s string) (string, error) {
			if len(s)+strings.Count(s, from)*(len(to)-len(from)) > maxValue {
				return "", errTooLong
			}
			return strings.ReplaceAll(s, from, to), nil
		}),
		template.Function("printf", func(format string, args ...any) (string, error) {
			if wideVerb.MatchString(format) {
				return "", errTooLong
			}
			return bounded(fmt.Sprintf(format, args...))
		}),
		template.Function("base64", func(s string) (string, error) {
			return bounded(base64.StdEncoding.EncodeToString([]byte(s)))
		}),
		template.Function("timestamp", func(layout string) (string, error) {
			return bounded(time.Now().UTC().Format(layout))
		}),
	}
	for name, join := range map[string]func(...any) string{
		"print": fmt.Sprint, "println": fmt.Sprintln,
		"html": texttemplate.HTMLEscaper, "js": texttemplate.JSEscaper, "urlquery": texttemplate.URLQueryEscaper,
	} {
		boundedJoin := func(args ...any) (string, error) { return bounded(join(args...)) }
		options = append(options, template.Function(name, boundedJoin))
	}
	return options
}

func bounded(s string) (string, error) {
	if len(s) > maxValue {
		return "", errTooLong
	}
	return s, nil
}

// Render fills the template in.
func (t Template) Render(data Data) (string, error) {
	text, err := t.parsed.Generate(data)
	// truncate counts bytes, and may cut a character in two.
	return strings.ToValidUTF8(text, ""), err
}

// IsZero reports whether the template is unset.
func (t Template) IsZero() bool { return t.source == "" }

// String returns the template's source.
func (t Template) String() string { return t.source }

// MarshalText stores the template as its source.
func (t Template) MarshalText() ([]byte, error) { return []byte(t.source), nil }

// UnmarshalText parses a stored template.
func (t *Template) UnmarshalText(source []byte) (err error) {
	*t, err = Parse(string(source))
	return err
}
