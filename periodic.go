package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/tokens/revocation"
)

const (
	rotationBudget = 80 * time.Second
	loadBudget     = time.Hour
	// longestClean lets a write to storage finish. Calls to Keepit are cut off at once.
	longestClean = 2 * time.Second
)

// initialize only gets a head start: whatever it leaves undone is done on first use.
func (b *backend) initialize(ctx context.Context, _ *logical.InitializationRequest) error {
	if !b.view.IsActive() {
		return nil
	}
	b.events.LearnServer(ctx, b.view)
	if _, err := b.issuerID.Get(ctx); err != nil {
		b.Logger().Warn("the issuer id is not ready yet", "error", err)
	}
	b.jobs.Start("load", loadBudget, func(ctx context.Context) {
		if err := b.ledger.ReadAll(ctx); err != nil && ctx.Err() == nil {
			b.Logger().Warn("the ledger is not loaded yet; the next sweep goes on with it", "error", err)
		}
	})
	return nil
}

// periodic only starts its jobs, as the server holds its state lock during the
// call, once a minute. They run side by side, so that one that waits for Keepit
// holds up no other, and each logs its own failures once.
func (b *backend) periodic(context.Context, *logical.Request) error {
	if !b.view.IsActive() {
		return nil
	}
	b.jobs.Start("sweep", revocation.SweepBudget, b.sweeper.Sweep)
	// A performance secondary has a ledger of its own, but shares the passwords.
	if b.WriteSafeReplicationState() && b.view.CheckUntainted() == nil {
		b.jobs.Start("root", rotationBudget, b.root.RotateIfDue)
		b.jobs.Start("static roles", rotationBudget, b.statics.RotateDue)
	}
	return nil
}

// AwaitBackground returns when the jobs that are under way have ended, or ctx has.
func (b *backend) AwaitBackground(ctx context.Context) { b.jobs.Wait(ctx) }

// clean ends the mount's work. A rotation that is cut off recovers as after a crash.
func (b *backend) clean(ctx context.Context) {
	b.stop()
	ctx, cancel := context.WithTimeout(ctx, longestClean)
	defer cancel()
	b.AwaitBackground(ctx)
	b.conns.Close()
}
