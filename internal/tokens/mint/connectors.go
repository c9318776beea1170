package mint

import (
	"context"
	"fmt"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"

	"golang.org/x/sync/errgroup"
)

const parallelGrants = 8

// GrantConnectors opens connectors to a token that was just made.
func GrantConnectors(ctx context.Context, conn *connection.Conn, token *Minted, wanted []keepitapi.Connector) error {
	group, ctx := errgroup.WithContext(pace.AtLeast(ctx, pace.Finishing))
	group.SetLimit(parallelGrants)
	for _, connector := range wanted {
		group.Go(func() error {
			if err := grantConnector(ctx, conn, token, connector); err != nil {
				return fmt.Errorf("connector %s: %w", problem.Quoted(connector.Name), err)
			}
			return nil
		})
	}
	return group.Wait()
}

// grantConnector repeats a grant that is refused while the token is new. Keepit
// may not know the token yet, and how it would say so is unknown.
func grantConnector(ctx context.Context, conn *connection.Conn, token *Minted, connector keepitapi.Connector) error {
	for {
		err := conn.Client.GrantConnector(ctx, token.AccountID, connector.GUID, token.Username)
		if keepitapi.IsUnconfirmed(err) && sees(ctx, conn, token, connector) {
			return nil
		}
		if !keepitapi.IsRefusal(err) || time.Since(token.IssuedAt) >= connection.LongestLag {
			return err
		}
		if !pace.Pause(ctx, time.Second) {
			return err
		}
	}
}

// sees settles an unconfirmed grant by the token's own list of connectors. That would spend a single-use token.
func sees(ctx context.Context, conn *connection.Conn, token *Minted, connector keepitapi.Connector) bool {
	if token.SingleUse {
		return false
	}
	seen, err := conn.Client.As(token.Credentials()).Once().ListConnectors(ctx, token.AccountID)
	return err == nil && slices.Contains(seen, connector)
}
