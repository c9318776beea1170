package store

import "vault-plugin-secrets-keepit/internal/problem"

// Edit is what a write asks of an entry. Whoever holds the entry's lock applies it.
type Edit[T any] struct {
	// Apply sets the fields that the write gives, and leaves the others.
	Apply func(*T) problem.Mistakes
	// Gives reports whether the write names a field.
	Gives func(field string) bool
	// IsPatch is set if the entry must exist.
	IsPatch bool
	*problem.Warnings
}
