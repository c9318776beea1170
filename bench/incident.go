package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// incident ends all of a provider's leased tokens with one write to revoke-tokens.
func (l *lab) incident(ctx context.Context) error {
	printHead("Tokens", "Accounts", "Time", "Calls to Keepit")
	return l.inRig(ctx, func(r *rig) error { return r.revokeTokens(ctx, 500, 10) })
}

func (r *rig) revokeTokens(ctx context.Context, accounts, tokensInEach int) error {
	ids := numbered(accounts, func(int) string { return r.sim.AddSubaccount() })
	if _, err := r.write(ctx, "roles/reader", map[string]any{"allowed_account_ids": "*"}); err != nil {
		return err
	}
	_, err := each(ctx, 64, slices.Repeat(ids, tokensInEach), func(ctx context.Context, id string) error {
		_, err := r.issueAt(ctx, "creds/reader/"+id)
		return err
	})
	if err != nil {
		return err
	}

	tokens := len(r.leased())
	calls := r.sim.TotalCalls()
	started := time.Now()
	if _, err := r.write(ctx, "revoke-tokens", map[string]any{"all": true}); err != nil {
		return err
	}
	took := time.Since(started)
	if left := len(r.leased()); left > 0 {
		return fmt.Errorf("revoke-tokens succeeded, and %d tokens are left at Keepit", left)
	}
	fmt.Printf("| %d | %d | %.1f s | %d |\n", tokens, accounts, took.Seconds(), r.sim.TotalCalls()-calls)
	return nil
}
