package keepit

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

type schema = map[string]*framework.FieldSchema

// field ties one name in a request or a response to a part of T. Write, patch,
// read, help and OpenAPI all follow from it.
type field[T any] struct {
	name   string
	schema framework.FieldSchema
	set    func(target *T, raw any, w *problem.Warnings) error // nil if it is only shown
	get    func(source *T) any                                 // nil if it is never shown
}

// codec converts between what callers send and a real type.
type codec[V any] struct {
	kind  framework.FieldType
	parse func(raw any, w *problem.Warnings) (V, error) // raw is nil for a JSON null
	show  func(V) any
}

// bind declares a field that can be written and read.
func bind[T, V any](name string, c codec[V], at func(*T) *V, help string) field[T] {
	return field[T]{
		name:   name,
		schema: framework.FieldSchema{Type: c.kind, Description: help},
		set: func(target *T, raw any, w *problem.Warnings) error {
			value, err := c.parse(raw, w)
			if err == nil {
				*at(target) = value
			}
			return err
		},
		get: func(source *T) any { return c.show(*at(source)) },
	}
}

// shown declares a field of a response. A write that repeats it is not refused.
func shown[T, V any](name string, c codec[V], get func(*T) V, help string) field[T] {
	return field[T]{
		name:   name,
		schema: framework.FieldSchema{Type: c.kind, Description: help},
		get:    func(source *T) any { return c.show(get(source)) },
	}
}

// writeOnly keeps a field out of responses.
func (f field[T]) writeOnly() field[T] {
	f.get = nil
	return f
}

func (f field[T]) sensitive() field[T] {
	f.schema.DisplayAttrs = &framework.DisplayAttributes{Sensitive: true}
	return f
}

// inQuery marks a field that also reaches a read, a list or a delete.
func (f field[T]) inQuery() field[T] {
	f.schema.Query = true
	return f
}

type fields[T any] []field[T]

func (fs fields[T]) requestSchema() schema {
	return fs.schemaOf(func(f field[T]) bool { return f.set != nil })
}

// requestSchemaWith adds the field that the path captures.
func (fs fields[T]) requestSchemaWith(capture, help string) schema {
	all := fs.requestSchema()
	maps.Copy(all, captured(capture, help))
	return all
}

func captured(name, help string) schema {
	return schema{name: {Type: framework.TypeString, Description: help, Required: true}}
}

func (fs fields[T]) responseSchema() schema {
	return fs.schemaOf(func(f field[T]) bool { return f.get != nil })
}

func (fs fields[T]) schemaOf(include func(field[T]) bool) schema {
	all := schema{}
	for _, f := range fs {
		if include(f) {
			all[f.name] = &f.schema
		}
	}
	return all
}

func (fs fields[T]) show(source *T) map[string]any {
	data := make(map[string]any, len(fs))
	for _, f := range fs {
		if f.get != nil {
			data[f.name] = f.get(source)
		}
	}
	return data
}

func (fs fields[T]) respond(source *T) *logical.Response {
	return &logical.Response{Data: fs.show(source)}
}

// apply sets the fields that a request names, and leaves the others as they
// are. It goes on after a mistake, so that the caller learns of all at once.
func (fs fields[T]) apply(target *T, req *request) (wrong problem.Mistakes) {
	for _, name := range slices.Sorted(maps.Keys(req.Data)) {
		raw := req.Data[name]
		i := slices.IndexFunc(fs, func(f field[T]) bool { return f.name == name })
		switch {
		case i >= 0 && fs[i].set != nil:
			var notes problem.Warnings
			wrong.Check(name, fs[i].set(target, raw, &notes))
			for _, note := range notes {
				req.Warnf("%s: %s", name, note)
			}
		case i >= 0, name == "list" && req.Operation == logical.ListOperation:
		case (name == "name" || name == "id") && req.name != "":
			if raw != req.name {
				wrong.Addf(name, "it is given by the path and cannot be replaced")
			}
		default:
			// Ignoring a misspelt field could leave a role wider than was meant.
			wrong.Addf("unknown field "+problem.Quoted(name), "%s", fs.suggest(name))
		}
	}
	return wrong
}

func (fs fields[T]) suggest(unknown string) string {
	names := slices.Sorted(maps.Keys(fs.requestSchema()))
	if len(names) == 0 {
		return "this route takes no fields"
	}
	unknown = strings.ToLower(unknown[:min(len(unknown), plain.MaxName)])
	distance := func(name string) int {
		d := levenshtein.ComputeDistance(unknown, name)
		if strings.Contains(unknown, name) || strings.Contains(name, unknown) {
			return d / 4 // "description" is nearer to "descr" than its edits say.
		}
		return d
	}
	nearest := slices.MinFunc(names, func(a, b string) int { return cmp.Compare(distance(a), distance(b)) })
	return fmt.Sprintf("did you mean %q?", nearest)
}

// noFields is for routes that take none.
func noFields(req *request) error { return fields[struct{}]{}.apply(nil, req).Err() }

func (r *request) has(field string) bool {
	_, given := r.Data[field]
	return given
}

// edit returns a write's fields, for the part that stores them.
func (fs fields[T]) edit(req *request) store.Edit[T] {
	return store.Edit[T]{
		Apply: func(target *T) problem.Mistakes { return fs.apply(target, req) },
		Gives: req.has, IsPatch: req.Operation == logical.PatchOperation, Warnings: &req.Warnings,
	}
}
