package route

import (
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/vault/sdk/framework"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
)

// ACLList reads a JSON list, or names with commas between them.
var ACLList = Codec[[]string]{
	kind: framework.TypeCommaStringSlice,
	show: Words.show,
	parse: func(raw any, w *problem.Warnings) (names []string, err error) {
		var items []any
		switch value := raw.(type) {
		case []any:
			items = value
		case []string:
			items = boxed(value)
		case string:
			items = boxed(strings.SplitN(value, ",", grant.MaxACLs+1))
		case nil:
		default:
			return nil, errors.New("write a list of Keepit role names")
		}
		if len(items) > grant.MaxACLs {
			return nil, fmt.Errorf("it has at most %d names", grant.MaxACLs)
		}
		for _, item := range items {
			name, err := Word.parse(item, w)
			if err != nil {
				return nil, err
			}
			if name != "" {
				names = append(names, name)
			}
		}
		return names, nil
	},
}

func boxed(texts []string) []any {
	items := make([]any, len(texts))
	for i, text := range texts {
		items[i] = text
	}
	return items
}
