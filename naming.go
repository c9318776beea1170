package keepit

import (
	"context"
	"fmt"
	"strings"

	"github.com/hashicorp/go-secure-stdlib/base62"

	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

// Keepit's rules for a name are unknown; its logins are e-mail addresses.
var defaultUsername = nametemplate.MustParse(`vault-{{.RoleName | replace "@" "-" | truncate 32}}-{{.TokenID}}@vault.invalid`)

// describe returns the description that follows the marker.
func describe(r *store.Role, data nametemplate.Data) (descr string, err error) {
	if r.Descr.IsZero() {
		descr = defaultDescr(data)
	} else if descr, err = r.Descr.Render(data); err != nil {
		return "", err
	}
	return descr, plain.CheckDescr(descr)
}

// defaultDescr is no template, as most issues use it and a template is slow.
func defaultDescr(data nametemplate.Data) string {
	descr := "role " + data.RoleName
	if data.DisplayName != "" {
		descr += " for " + data.DisplayName
	}
	return strings.ToValidUTF8(descr[:min(len(descr), plain.MaxDescr)], "")
}

// nameToken returns an assigned name.
func nameToken(r *store.Role, data nametemplate.Data) (string, error) {
	name, err := r.UsernameTemplate.Or(defaultUsername).Render(data)
	if err != nil {
		return "", err
	}
	name = strings.TrimSpace(name)
	if err := plain.CheckUsername(name); err != nil {
		return "", err
	}
	return name, keepitapi.CheckTokenName(name)
}

// newPassword follows a Vault password policy, if one is named.
func (b *backend) newPassword(ctx context.Context, policy string) (string, error) {
	if policy == "" {
		// Keepit's rules are unknown, so the end has one character of each class.
		random, err := base62.Random(32)
		return random + "-Kv7", err
	}
	password, err := b.System().GeneratePasswordFromPolicy(ctx, policy)
	if err != nil {
		return "", problem.Invalidf("Vault's password policy %q gave no password: %w", policy, err)
	}
	if password == "" || plain.CheckLine(password, plain.MaxPassword) != nil {
		return "", problem.Invalidf("Vault's password policy %q gave a password that is empty, over %d bytes or has a control character", policy, plain.MaxPassword)
	}
	return password, nil
}

func (b *backend) checkPasswordPolicy(ctx context.Context, policy string) error {
	if _, err := b.newPassword(ctx, policy); err != nil {
		return fmt.Errorf("%w; write it to sys/policies/password first", err)
	}
	return nil
}
