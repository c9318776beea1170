package mint

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
)

const parallelGrants = 8

// GrantConnectors opens connectors to a token that was just made.
func GrantConnectors(ctx context.Context, conn *connection.Conn, token *Minted, connectors []keepitapi.Connector) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelGrants)
	for _, c := range connectors {
		group.Go(func() error {
			for {
				err := conn.Client.GrantConnector(ctx, token.AccountID, c.GUID, token.Username)
				if err == nil {
					return nil
				}
				// Keepit may not know the token yet, and how it would say so is unknown.
				if !keepitapi.IsRefusal(err) || time.Since(token.IssuedAt) >= connection.LongestLag || !pace.Pause(ctx, time.Second) {
					return fmt.Errorf("connector %s: %w", problem.Quoted(c.Name), err)
				}
			}
		})
	}
	return group.Wait()
}
