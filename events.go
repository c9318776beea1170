package keepit

import (
	"context"
	"strconv"
	"time"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/store"
)

const eventTimeout = time.Second

// eventBackOff spares a round trip a request on servers that have no events.
var eventBackOff = pace.BackOff{Free: 2, First: time.Minute, Longest: time.Minute}

// announce sends a Vault event of type keepit/<operation>. details are pairs of
// name and value, and never hold a secret. An event never fails a request.
func (b *backend) announce(ctx context.Context, operation, path string, details ...string) {
	if b.eventSends.Run().BackingOff() {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), eventTimeout)
	defer cancel()
	started := time.Now()
	details = append(details,
		logical.EventMetadataOperation, operation,
		logical.EventMetadataPath, path,
		logical.EventMetadataModified, strconv.FormatBool(true))
	if err := logical.SendEvent(ctx, b.Backend, "keepit/"+operation, details...); err == nil {
		b.eventSends.Clear()
	} else if b.eventSends.Add(err, started, eventBackOff) == 1 {
		b.Logger().Debug("the server took no event", "error", err)
	}
}

func (b *backend) announceToken(ctx context.Context, operation string, r *store.Record) {
	if r.Role != ledger.EngineRole {
		b.announce(ctx, operation, "tokens/"+r.ID, "role", r.Role, "token_id", r.ID, "acl", r.ACL)
	}
}
