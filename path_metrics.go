package keepit

import (
	"cmp"
	"context"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/vault/metrics"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

func (b *backend) metricsPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "metrics",
		DisplayAttrs: route.Display("", "metrics"),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.ActiveNode, route.NoFields(b.readMetrics),
				"Return the mount's metrics as text.", route.Schema{}),
		},
		HelpSynopsis: "Return the mount's metrics in Prometheus' text format.",
		HelpDescription: `The body is Prometheus' text format and not JSON, so fetch it with curl or
Prometheus. It calls nothing at Keepit. Counters start at zero when the plugin starts.

  curl -H "X-Vault-Token: $VAULT_TOKEN" "$VAULT_ADDR/v1/keepit/metrics"`,
	}}
}

func (b *backend) readMetrics(ctx context.Context, _ *route.Request) (*logical.Response, error) {
	roles, rolesErr := b.roles.Names(ctx)
	readings, err := b.health.Readings(ctx, Version, roles)
	if err := cmp.Or(err, rolesErr); err != nil {
		return nil, err
	}
	text, err := b.counters.Text(roles, readings)
	if err != nil {
		return nil, err
	}
	return route.Raw(metrics.ContentType, text), nil
}
