package route

import (
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/vault/sdk/framework"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/rules/grant"
)

// ACLList reads Keepit roles.
var ACLList = textList("Keepit role names", grant.MaxACLs, Word)

// ConnectorList reads connectors' names or GUIDs.
var ConnectorList = textList("connectors' names or GUIDs", grant.MaxConnectors, trimmed(lineOf(plain.MaxDescr)))

// AccountList reads account ids, or *.
var AccountList = textList("account ids", grant.MaxAccounts, trimmed(grant.CheckAllowedAccount))

// textList reads a JSON list, or items with commas or line breaks between them.
func textList(what string, most int, item Codec[string]) Codec[[]string] {
	parse := func(raw any, w *problem.Warnings) (names []string, err error) {
		var items []any
		switch value := raw.(type) {
		case []any:
			items = value
		case []string:
			items = boxed(value)
		case string:
			items = boxed(strings.SplitN(strings.ReplaceAll(strings.TrimSpace(value), "\n", ","), ",", most+1))
		case nil:
		default:
			return nil, errors.New("write a list of " + what)
		}
		if len(items) > most {
			return nil, fmt.Errorf("the list may have at most %d names", most)
		}
		for _, one := range items {
			name, err := item.parse(one, w)
			if err != nil {
				return nil, err
			}
			if name != "" {
				names = append(names, name)
			}
		}
		return names, nil
	}
	return Codec[[]string]{fieldType: framework.TypeCommaStringSlice, parse: parse, show: Words.show}
}

func boxed(texts []string) []any {
	items := make([]any, len(texts))
	for i, text := range texts {
		items[i] = text
	}
	return items
}
