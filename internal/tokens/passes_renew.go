package tokens

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/ledger"
)

// renewPassAt leaves a quarter of an hour of tries before a pass runs out.
const renewPassAt = 45 * time.Minute

// RenewPasses reads tokens back in the background, so that no issue of a kind
// that is in use has to wait for a listing. What fails is left to the next issue.
func (i *Issuer) RenewPasses(ctx context.Context) {
	conn, _ := i.conns.Find(ctx)
	if conn == nil || conn.Teardown != "" {
		return
	}
	var group errgroup.Group
	group.SetLimit(connection.ParallelListings)
	for _, newest := range i.passes.runningOut(conn.Generation()) {
		group.Go(func() error { return i.renewPass(ctx, conn, newest) })
	}
	_ = group.Wait()
}

// renewPass looks at the kind's newest token, and at a throwaway if that is gone.
func (i *Issuer) renewPass(ctx context.Context, conn *connection.Conn, newest ledger.Summary) error {
	sample := newest.Record()
	kind := kindOf(conn, sample)
	if i.ledger.IsLive(newest.ID) {
		if found, err := i.inspect(ctx, conn, sample, 0, conn.Timeout()); err != nil || found.Unknown != unlisted {
			return err
		}
	}
	// One throwaway for each use of the kind is the most that this costs.
	i.passes.update(kind, func(p *pass) { p.newest, p.unlisted = ledger.Summary{}, false })
	bench := i.minter.NewWorkbench(conn, sample.AccountID, "check of a token's rights and expiry")
	defer bench.Clear()
	life := grant.Life{Span: ThrowawayLife}
	if sample.ByDate {
		life = bench.ByDate(ThrowawayLife)
	}
	throwaway, err := bench.Mint(ctx, conn.Client, grant.Grant{ACL: sample.ACL, Life: life})
	if err == nil {
		_, err = i.inspect(ctx, conn, &throwaway.Record, connection.LongestLag, conn.Timeout())
	}
	return err
}
