package keepit

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/tokens"
)

// Vault calls periodic once a minute, skips a call while the last one runs,
// and cancels a call after 90 seconds.
const (
	rotationBudget = 80 * time.Second
)

// periodic runs its jobs side by side, so that one that waits for Keepit holds
// up no other. Each logs its own failures once; Vault would log a returned
// error every minute.
func (b *backend) periodic(ctx context.Context, _ *logical.Request) error {
	if !b.view.IsActive() {
		return nil
	}
	var jobs sync.WaitGroup
	start := func(budget time.Duration, job func(context.Context)) {
		jobs.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, budget)
			defer cancel()
			defer context.AfterFunc(b.lifetime, cancel)()
			job(ctx)
		})
	}
	start(tokens.SweepBudget, b.sweeper.Sweep)
	// A performance secondary has a ledger of its own, but shares the passwords.
	if b.WriteSafeReplicationState() {
		start(rotationBudget, b.root.RotateIfDue)
		start(rotationBudget, b.statics.RotateDue)
	}
	jobs.Wait()
	return nil
}
