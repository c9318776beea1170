package server

import (
	"context"
	"fmt"

	"github.com/hashicorp/go-secure-stdlib/base62"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
)

// NewPassword follows a Vault password policy, if one is named.
func (v *View) NewPassword(ctx context.Context, policy string) (string, error) {
	if policy == "" {
		// Keepit's rules are unknown, so the end has one character of each class.
		random, err := base62.Random(32)
		return random + "-Kv7", err
	}
	password, err := v.GeneratePasswordFromPolicy(ctx, policy)
	if err != nil {
		return "", problem.Invalidf("Vault's password policy %q gave no password: %w", policy, err)
	}
	if password == "" || plain.CheckLine(password, plain.MaxPassword) != nil {
		return "", problem.Invalidf(
			"Vault's password policy %q gave a password that is empty, over %d bytes or has a control character",
			policy, plain.MaxPassword)
	}
	return password, nil
}

// CheckPasswordPolicy tries a policy.
func (v *View) CheckPasswordPolicy(ctx context.Context, policy string) error {
	if _, err := v.NewPassword(ctx, policy); err != nil {
		return fmt.Errorf("%w; write it to sys/policies/password first", err)
	}
	return nil
}
