package keepit

import (
	"context"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/metrics"
	"vault-plugin-secrets-keepit/internal/route"
)

func (b *backend) metricsPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "metrics",
		DisplayAttrs: route.Display("", "metrics"),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.ActiveNode, route.NoFields(b.readMetrics), "Return the mount's metrics as text.", route.Schema{}),
		},
		HelpSynopsis: "Return the mount's metrics in Prometheus' text format.",
		HelpDescription: `The body is Prometheus' text format and not JSON, so fetch it with curl or
Prometheus. It calls nothing at Keepit. Counters start again with the plugin.`,
	}}
}

func (b *backend) readMetrics(ctx context.Context, _ *route.Request) (*logical.Response, error) {
	state, err := b.health.State(ctx)
	if err != nil {
		return nil, err
	}
	state.Version = Version
	if state.Roles, err = b.roles.Names(ctx); err != nil {
		return nil, err
	}
	text, err := b.counters.Text(state)
	if err != nil {
		return nil, err
	}
	return route.Raw(metrics.ContentType, text), nil
}
