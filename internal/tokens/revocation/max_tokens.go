package revocation

import (
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
)

// FreePlaces does what the next sweep would for the tokens that count towards a role's
// max_tokens and may not exist. If it fails, they go on counting.
func (r *Revoker) FreePlaces(ctx context.Context, uncertain []ledger.Summary) {
	patience := connection.SideQuestion
	if conn, _ := r.conns.Find(ctx); conn != nil {
		patience = conn.Patience(patience)
	}
	worthAsking := slices.DeleteFunc(slices.Clone(uncertain), func(s ledger.Summary) bool {
		return !s.Target().IsNamed() && !evidence.IsPastLag(s.Target(), time.Now())
	})
	_, _ = r.freeing.Get(ctx, uncertain[0].Role(), func(ctx context.Context) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		r.newBatch().run(ctx, worthAsking, func(s ledger.Summary, how attempts) progress {
			return r.revoke(ctx, s.Target(), how)
		})
		return struct{}{}, nil
	})
}
