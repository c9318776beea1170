package connection_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/parts"
	"vault-plugin-secrets-keepit/internal/store"
)

func TestTheMountsOwnPacingIsNeverTakenForKeepitsSilence(t *testing.T) {
	for name, c := range map[string]struct {
		queued int
		hangs  bool
		want   string
	}{
		"Keepit answers":                  {want: "<nil>"},
		"Keepit hangs":                    {hangs: true, want: "no answer in time"},
		"calls are queued for longer":     {queued: 10, want: "<nil>"},
		"they are queued past all limits": {queued: 30, want: connection.ErrNoTurn.Error()},
	} {
		parts.Run(t, name, keepitsim.Switches{}, func(cfg *store.Config) { cfg.RateLimit = 1 }, func(t *testing.T, p *parts.Parts) {
			var others sync.WaitGroup
			defer others.Wait()
			for range c.queued {
				others.Go(func() { _, _ = p.Conn.Client.WhoAmI(t.Context()) })
			}
			if synctest.Wait(); c.hangs {
				p.Sim.FailNext(keepitsim.OpList, keepitsim.Fault{Kind: keepitsim.Hang})
			}
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			_, err := p.Conn.AwaitListed(ctx, p.Conn.AccountID, p.Conn.Username, 0, 2*time.Second)
			require.Contains(t, fmt.Sprint(err), c.want)
		})
	}
}

func TestAListingIsNotSharedBetweenRoots(t *testing.T) {
	parts.Run(t, "a login follows a token", keepitsim.Switches{}, nil, func(t *testing.T, p *parts.Parts) {
		cfg := p.Conn.Config
		cfg.Username, cfg.Password = p.Sim.Login().Name, p.Sim.Login().Password
		for i, conn := range []func() (*connection.Conn, error){
			func() (*connection.Conn, error) { return p.Conns.Get(t.Context()) },
			func() (*connection.Conn, error) { return p.Conns.Put(t.Context(), cfg) },
		} {
			c, err := conn()
			require.NoError(t, err)
			for range 3 {
				_, err = c.Listing(t.Context(), c.AccountID, time.Time{})
				require.NoError(t, err)
			}
			require.Equal(t, i+1, p.Sim.Calls(keepitsim.OpList))
		}
	})
}
