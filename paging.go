package keepit

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/store"
)

// page is the part of a list that a caller asks for.
type page struct {
	after string
	limit int
}

// pageFields declares after and limit for a request that has a page.
func pageFields[T any](at func(*T) *page) fields[T] {
	return fields[T]{
		bind("after", word, func(t *T) *string { return &at(t).after }, "List only the keys that sort after this one.").inQuery(),
		bind("limit", count, func(t *T) *int { return &at(t).limit }, "The most keys to list; 0 is all.").inQuery(),
	}
}

var plainPageFields = pageFields(func(p *page) *page { return p })

func listSchema(keys, info string) schema {
	return schema{
		"keys":     {Type: framework.TypeStringSlice, Description: keys},
		"key_info": {Type: framework.TypeMap, Description: info},
	}
}

// listPage answers a list with one page of items. An item for which describe
// returns nil has gone since it was listed.
func listPage[T any](p page, items []T, key func(T) string, describe func(T) (map[string]any, error)) (*logical.Response, error) {
	items = slices.DeleteFunc(items, func(item T) bool { return key(item) <= p.after })
	slices.SortFunc(items, func(a, b T) int { return strings.Compare(key(a), key(b)) })
	var keys []string
	info := map[string]any{}
	for _, item := range items {
		if p.limit > 0 && len(keys) == p.limit {
			break
		}
		described, err := describe(item)
		if err != nil {
			return nil, err
		}
		if described != nil {
			keys, info[key(item)] = append(keys, key(item)), described
		}
	}
	return logical.ListResponseWithInfo(keys, info), nil
}

// listStored answers a list of the roles or the static roles. An entry that
// cannot be read is listed with the reason, so that it hides no other.
func listStored[T any](ctx context.Context, folder store.Folder[T], req *request, describe func(*T) map[string]any) (*logical.Response, error) {
	var p page
	if err := plainPageFields.apply(&p, req).Err(); err != nil {
		return nil, err
	}
	names, err := folder.Names(ctx)
	if err != nil {
		return nil, err
	}
	return listPage(p, names, func(name string) string { return name }, func(name string) (map[string]any, error) {
		entry, err := folder.Find(ctx, name)
		if errors.Is(err, store.ErrUnreadable) {
			return map[string]any{"error": err.Error()}, nil
		}
		if entry == nil {
			return nil, err
		}
		return describe(entry), nil
	})
}
