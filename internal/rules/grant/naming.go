package grant

import (
	"fmt"
	"strings"

	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/store"
)

// Describe returns the description that follows the marker, before Cut.
func Describe(r *store.Role, data nametemplate.Data) (descr string, err error) {
	if r.Descr.IsZero() {
		descr = Cut(defaultDescr(data))
	} else if descr, err = r.Descr.Render(data); err != nil {
		return "", err
	}
	return descr, plain.CheckDescr(Cut(descr))
}

// Cut shortens a description that a caller's long name has made too long.
func Cut(descr string) string {
	return strings.ToValidUTF8(descr[:min(len(descr), plain.MaxDescr)], "")
}

// defaultDescr is no template, as most issues use it and a template is slow.
func defaultDescr(data nametemplate.Data) string {
	descr := "role " + data.RoleName
	if data.DisplayName != "" {
		descr += " for " + data.DisplayName
	}
	return descr
}

// NameToken returns an assigned name.
func NameToken(r *store.Role, data nametemplate.Data) (string, error) {
	if r.UsernameTemplate.IsZero() {
		// Keepit's rules for a name are unknown; its logins are e-mail addresses.
		role := strings.ReplaceAll(data.RoleName, "@", "-")
		return fmt.Sprintf("vault-%.32s-%s@vault.invalid", role, data.TokenID), nil
	}
	name, err := r.UsernameTemplate.Render(data)
	if err != nil {
		return "", err
	}
	name = strings.TrimSpace(name)
	if err := plain.CheckUsername(name); err != nil {
		return "", err
	}
	return name, keepitapi.CheckTokenName(name)
}
