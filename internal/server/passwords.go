package server

import (
	"context"
	"fmt"

	"github.com/hashicorp/go-secure-stdlib/base62"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

// Passwords makes the passwords that Vault gives to tokens.
type Passwords struct{ server logical.SystemView }

// NewPasswords returns passwords that follow the server's policies.
func NewPasswords(server logical.SystemView) Passwords { return Passwords{server} }

// New follows a Vault password policy, if one is named.
func (p Passwords) New(ctx context.Context, policy string) (string, error) {
	if policy == "" {
		// Keepit's rules are unknown, so the end has one character of each class.
		random, err := base62.Random(32)
		return random + "-Kv7", err
	}
	password, err := p.server.GeneratePasswordFromPolicy(ctx, policy)
	if err != nil {
		return "", problem.Invalidf("Vault's password policy %q gave no password: %w", policy, err)
	}
	if password == "" || plain.CheckLine(password, plain.MaxPassword) != nil {
		return "", problem.Invalidf("Vault's password policy %q gave a password that is empty, over %d bytes or has a control character", policy, plain.MaxPassword)
	}
	return password, nil
}

// CheckPolicy tries a policy.
func (p Passwords) CheckPolicy(ctx context.Context, policy string) error {
	if _, err := p.New(ctx, policy); err != nil {
		return fmt.Errorf("%w; write it to sys/policies/password first", err)
	}
	return nil
}
