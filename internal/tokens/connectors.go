package tokens

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

const parallelGrants = 8

// connectorsFor looks a role's connectors up, before any token is made.
func connectorsFor(ctx context.Context, conn *connection.Conn, r *store.Role, account string, w *problem.Warnings) ([]keepitapi.Connector, error) {
	if len(r.Connectors) == 0 {
		return nil, nil
	}
	have, err := conn.Client.ListConnectors(ctx, account)
	if err != nil {
		return nil, err
	}
	picked, err := grant.PickConnectors(r.Connectors, have)
	if err != nil {
		return nil, problem.Invalidf("the role's connectors: %w", err)
	}
	if len(picked) == 0 {
		w.Warnf("the account has no connectors, so none is granted")
	}
	return picked, nil
}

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
