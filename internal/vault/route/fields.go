package route

import (
	"context"
	"maps"
	"slices"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// Schema describes fields to the SDK.
type Schema = map[string]*framework.FieldSchema

// Field ties one name in a request or a response to a part of T. Write, patch,
// read, help and OpenAPI all follow from it.
type Field[T any] struct {
	name   string
	schema framework.FieldSchema
	set    func(target *T, raw any, w *problem.Warnings) error // nil if it is only shown
	get    func(source *T) any                                 // nil if it is never shown
}

// Codec converts between what callers send and a real type.
type Codec[V any] struct {
	fieldType framework.FieldType
	parse     func(raw any, w *problem.Warnings) (V, error) // raw is nil for a JSON null
	show      func(V) any
}

// Bind declares a field that can be written and read.
func Bind[T, V any](name string, c Codec[V], at func(*T) *V, help string) Field[T] {
	return Field[T]{
		name:   name,
		schema: framework.FieldSchema{Type: c.fieldType, Description: help},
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

// Shown declares a field of a response. A write that repeats it is not refused.
func Shown[T, V any](name string, c Codec[V], get func(*T) V, help string) Field[T] {
	return Field[T]{
		name:   name,
		schema: framework.FieldSchema{Type: c.fieldType, Description: help},
		get:    func(source *T) any { return c.show(get(source)) },
	}
}

// WriteOnly keeps a field out of responses.
func (f Field[T]) WriteOnly() Field[T] {
	f.get = nil
	return f
}

// Sensitive marks a secret.
func (f Field[T]) Sensitive() Field[T] {
	f.schema.DisplayAttrs = &framework.DisplayAttributes{Sensitive: true}
	return f
}

// InQuery marks a field that also reaches a read, a list or a delete.
func (f Field[T]) InQuery() Field[T] {
	f.schema.Query = true
	return f
}

// Fields are the fields of one request or response.
type Fields[T any] []Field[T]

// RequestSchema describes the fields that can be written.
func (fs Fields[T]) RequestSchema() Schema {
	return fs.schemaOf(func(f Field[T]) bool { return f.set != nil })
}

// RequestSchemaWith adds the field that the path captures.
func (fs Fields[T]) RequestSchemaWith(capture, help string) Schema {
	all := fs.RequestSchema()
	maps.Copy(all, Captured(capture, help))
	return all
}

// Captured describes a field that the path captures.
func Captured(name, help string) Schema {
	return Schema{name: {Type: framework.TypeString, Description: help, Required: true}}
}

// ResponseSchema describes the fields that are shown.
func (fs Fields[T]) ResponseSchema() Schema {
	return fs.schemaOf(func(f Field[T]) bool { return f.get != nil })
}

func (fs Fields[T]) schemaOf(include func(Field[T]) bool) Schema {
	all := Schema{}
	for _, f := range fs {
		if include(f) {
			all[f.name] = &f.schema
		}
	}
	return all
}

// Show returns the data of a response.
func (fs Fields[T]) Show(source *T) map[string]any {
	data := make(map[string]any, len(fs))
	for _, f := range fs {
		if f.get != nil {
			data[f.name] = f.get(source)
		}
	}
	return data
}

// Respond turns what a part returned into a response. An error or a nil source gives no response.
func (fs Fields[T]) Respond(source *T, err error) (*logical.Response, error) {
	if source == nil || err != nil {
		return nil, err
	}
	return &logical.Response{Data: fs.Show(source)}, nil
}

// Apply sets the fields that a request names, and leaves the others as they
// are. It goes on after a mistake, so that the caller learns of all at once.
func (fs Fields[T]) Apply(target *T, req *Request) (wrong problem.Mistakes) {
	inPath := map[string]string{"name": req.Name, "id": req.Name, "account_id": req.Account}
	for _, name := range slices.Sorted(maps.Keys(req.Data)) {
		raw := req.Data[name]
		i := slices.IndexFunc(fs, func(f Field[T]) bool { return f.name == name })
		switch {
		case i >= 0 && fs[i].set != nil:
			var notes problem.Warnings
			wrong.Check(name, fs[i].set(target, raw, &notes))
			for _, note := range notes {
				req.Warnf("%s: %s", name, note)
			}
		case i >= 0:
			// The field is only shown. A write may repeat what a read returned.
		case name == "list" && req.Operation == logical.ListOperation:
			// The server passes on the query field that makes a GET a list.
		case isEnvelope(req.Data) && (name == "data" || slices.Contains(envelopeFields, name)):
			wrong.Addf(`unknown field "data"`, envelopeAdvice)
		case inPath[name] != "":
			if raw != inPath[name] {
				wrong.Addf(name, "it is given by the path and cannot be replaced")
			}
		default:
			// Ignoring a misspelt field could leave a role wider than was meant.
			writable := slices.Sorted(maps.Keys(fs.RequestSchema()))
			wrong.Addf("unknown field "+problem.Quoted(name), "%s", suggest(name, writable))
		}
	}
	return wrong
}

// With returns a handler that first reads the request's fields over their defaults.
func With[T any](
	fs Fields[T], defaults T, handle func(context.Context, *Request, T) (*logical.Response, error),
) Handler {
	return func(ctx context.Context, req *Request) (*logical.Response, error) {
		asked := defaults
		if err := fs.Apply(&asked, req).Err(); err != nil {
			return nil, err
		}
		return handle(ctx, req, asked)
	}
}

// NoFields is With for a route that takes none.
func NoFields(handle Handler) Handler {
	return With(nil, struct{}{}, func(ctx context.Context, req *Request, _ struct{}) (*logical.Response, error) {
		return handle(ctx, req)
	})
}

// Has reports whether the request names a field.
func (r *Request) Has(field string) bool {
	_, given := r.Data[field]
	return given
}

// Edit returns a write's fields, for the part that stores them.
func (fs Fields[T]) Edit(req *Request) store.Edit[T] {
	return store.Edit[T]{
		Apply:    func(target *T) problem.Mistakes { return fs.Apply(target, req) },
		Gives:    req.Has,
		IsPatch:  req.Operation == logical.PatchOperation,
		Warnings: &req.Warnings,
	}
}
