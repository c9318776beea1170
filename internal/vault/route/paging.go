package route

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// Page is the part of a list that a caller asks for.
type Page struct {
	After string
	Limit int
}

// PageFields declares after and limit for a request that has a page.
func PageFields[T any](at func(*T) *Page) Fields[T] {
	return Fields[T]{
		Bind("after", Word, func(t *T) *string { return &at(t).After },
			"List only the keys that sort after this one.").InQuery(),
		Bind("limit", pageLimit, func(t *T) *int { return &at(t).Limit },
			"The most keys to list. With 0 or less, all are listed.").InQuery(),
	}
}

// pageLimit takes a negative number as no limit, as OpenBao does.
var pageLimit = scalar(framework.TypeInt, 0, func(text string, w *problem.Warnings) (int, error) {
	if n, err := strconv.Atoi(text); err == nil && n < 0 {
		return 0, nil
	}
	return Count.parse(text, w)
}, Same)

// pageFields are those of a list that takes no others.
var pageFields = PageFields(func(p *Page) *Page { return p })

// ListRoute declares a route that only lists, a page at a time.
type ListRoute struct {
	Pattern string
	// Noun names the operation in OpenAPI.
	Noun    string
	Node    Node
	Handler Handler
	// Summary and Help describe the route.
	Summary, Help string
	// Keys and KeyInfo describe its reply.
	Keys, KeyInfo string
}

// Path returns the route as the SDK takes it.
func (r ListRoute) Path() *framework.Path {
	return &framework.Path{
		Pattern:      r.Pattern,
		DisplayAttrs: Display("", r.Noun),
		Fields:       pageFields.RequestSchema(),
		Operations: Operations{
			logical.ListOperation: Operation(r.Node, r.Handler, r.Summary, ListSchema(r.Keys, r.KeyInfo)),
		},
		HelpSynopsis:    r.Summary,
		HelpDescription: r.Help,
	}
}

// ListSchema describes the response to a list.
func ListSchema(keys, info string) Schema {
	return Schema{
		"keys":     {Type: framework.TypeStringSlice, Description: keys},
		"key_info": {Type: framework.TypeMap, Description: info},
	}
}

// ListPage answers a list with one page of items. An item for which describe
// returns nil has gone since it was listed.
func ListPage[T any](
	p Page, items []T, key func(T) string, describe func(T) (map[string]any, error),
) (*logical.Response, error) {
	items = slices.DeleteFunc(items, func(item T) bool { return key(item) <= p.After })
	slices.SortFunc(items, func(a, b T) int { return strings.Compare(key(a), key(b)) })
	var keys []string
	info := map[string]any{}
	for _, item := range items {
		if p.Limit > 0 && len(keys) == p.Limit {
			break
		}
		described, err := describe(item)
		if err != nil {
			return nil, err
		}
		if described != nil {
			keys = append(keys, key(item))
			info[key(item)] = described
		}
	}
	return logical.ListResponseWithInfo(keys, info), nil
}

// ListRows answers a list with one page of rows that are all at hand.
func ListRows[T any](p Page, rows []*T, key func(*T) string, columns Fields[T]) (*logical.Response, error) {
	describe := func(row *T) (map[string]any, error) { return columns.Show(row), nil }
	return ListPage(p, slices.Clone(rows), key, describe)
}

// Table returns a handler that lists rows for vault list -detailed.
func Table[T any](rows func(context.Context) ([]*T, error), key func(*T) string, columns Fields[T]) Handler {
	return With(pageFields, Page{}, func(ctx context.Context, _ *Request, p Page) (*logical.Response, error) {
		all, err := rows(ctx)
		if err != nil {
			return nil, err
		}
		return ListRows(p, all, key, columns)
	})
}

// Stored returns a handler that lists the roles or the static roles. An entry
// that cannot be read is listed with the reason, so that it hides no other.
func Stored[T any](folder *store.Folder[T], describe func(*T) map[string]any) Handler {
	return With(pageFields, Page{}, func(ctx context.Context, _ *Request, p Page) (*logical.Response, error) {
		names, err := folder.Names(ctx)
		if err != nil {
			return nil, err
		}
		key := func(name string) string { return name }
		return ListPage(p, names, key, func(name string) (map[string]any, error) {
			entry, err := folder.Find(ctx, name)
			if errors.Is(err, store.ErrUnreadable) {
				return map[string]any{"error": err.Error()}, nil
			}
			if entry == nil {
				return nil, err
			}
			return describe(entry), nil
		})
	})
}
