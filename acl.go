package keepit

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/framework"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
)

const (

	// sideQuestion bounds a call whose answer a request can do without.
	sideQuestion = 5 * time.Second
)

// aclList reads a JSON list, or names with commas between them.
var aclList = codec[[]string]{
	kind: framework.TypeCommaStringSlice,
	show: words.show,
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
			name, err := word.parse(item, w)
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

// lookUpACLs asks Keepit for its role list, and warns if there is none to be had.
func lookUpACLs(ctx context.Context, client keepitapi.Client, account string, w *problem.Warnings) grant.ACLNames {
	ctx, cancel := context.WithTimeout(ctx, sideQuestion)
	defer cancel()
	names, err := client.Once().ListACLs(ctx, account)
	if err != nil {
		return grant.UncheckedACLs(err.Error(), w)
	}
	return grant.ACLNames{Names: names, FromKeepit: true}
}
