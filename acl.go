package keepit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/vault/sdk/framework"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/redact"
)

const (
	maxACLs = 100

	// sideQuestion bounds a call whose answer a request can do without.
	sideQuestion = 5 * time.Second
)

// wellKnownACLs corrects a spelling when Keepit's own list cannot be had.
var wellKnownACLs = []string{
	"MasterAdmin", "BackupAdmin", "FullSupport", "StandardSupport", "LimitedSupport", "ReadOnlySupport",
	"Audit", "SsoAdmin", "PMRAdmin", "ComplianceAdmin", "PartnerParent", "MSPPartner", "MSPSupport",
	"ReadOnlyMSPPartner", "Reseller", "ResellerLimitedAdmin", "ReadOnlyReseller",
}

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
			items = boxed(strings.SplitN(value, ",", maxACLs+1))
		case nil:
		default:
			return nil, errors.New("write a list of Keepit role names")
		}
		if len(items) > maxACLs {
			return nil, fmt.Errorf("it has at most %d names", maxACLs)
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

// matchACL returns the one of names that typed means, whatever its letter case
// and spaces. Keepit answers any other spelling with HTTP 500.
func matchACL(typed string, names []string) (string, bool) {
	if slices.Contains(names, typed) {
		return typed, true
	}
	squeezed := func(name string) string { return strings.Join(strings.Fields(name), "") }
	match := ""
	for _, name := range names {
		if strings.EqualFold(squeezed(name), squeezed(typed)) {
			if match != "" && match != name {
				return "", false // It could mean either, and they may differ in rights.
			}
			match = name
		}
	}
	return match, match != ""
}

// aclNames is what is known of an account's Keepit roles.
type aclNames struct {
	names      []string
	fromKeepit bool
}

// lookUpACLs asks Keepit for its role list, and warns if there is none to be had.
func lookUpACLs(ctx context.Context, client keepitapi.Client, account string, w *problem.Warnings) aclNames {
	ctx, cancel := context.WithTimeout(ctx, sideQuestion)
	defer cancel()
	names, err := client.Once().ListACLs(ctx, account)
	if err != nil {
		return uncheckedACLs(err.Error(), w)
	}
	return aclNames{names, true}
}

func uncheckedACLs(why string, w *problem.Warnings) aclNames {
	w.Warnf("acl names are not checked against Keepit's role list: %s", why)
	return aclNames{names: wellKnownACLs}
}

func (a aclNames) spell(typed string) (string, error) {
	if name, ok := matchACL(typed, a.names); ok {
		return name, nil
	}
	if !a.fromKeepit {
		return typed, nil
	}
	shown := make([]string, min(len(a.names), maxACLs))
	for i := range shown {
		shown[i] = redact.Excerpt(a.names[i])
	}
	return typed, fmt.Errorf("Keepit has no role %s; it has %s", problem.Quoted(typed), strings.Join(shown, ", ")) //nolint:staticcheck // Keepit is a name.
}

func (a aclNames) spellAll(typed []string) (names []string, err error) {
	for _, one := range typed {
		name, wrong := a.spell(one)
		if err == nil {
			err = wrong
		}
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names, err
}
