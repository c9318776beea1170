package pluginhost

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"
)

// Mount is one mount of a running plugin.
type Mount struct{ logical.Backend }

// Read reads a path. A lease in the response has its issue time set.
func (m *Mount) Read(ctx context.Context, path string) (*logical.Response, error) {
	resp, err := m.send(ctx, &logical.Request{Operation: logical.ReadOperation, Path: path})
	if resp != nil && resp.Secret != nil {
		resp.Secret.IssueTime = time.Now()
	}
	return resp, err
}

// Write writes to a path.
func (m *Mount) Write(ctx context.Context, path string, fields map[string]any) (*logical.Response, error) {
	return m.send(ctx, &logical.Request{Operation: logical.UpdateOperation, Path: path, Data: fields})
}

// Renew renews a lease, and returns how long Vault would then have it last.
func (m *Mount) Renew(ctx context.Context, lease *logical.Secret) (time.Duration, error) {
	resp, err := m.send(ctx, &logical.Request{Operation: logical.RenewOperation, Secret: lease})
	if err != nil {
		return 0, err
	}
	ttl, _, err := framework.CalculateTTL(
		m.System(), lease.Increment, resp.Secret.TTL, 0, resp.Secret.MaxTTL, 0, lease.IssueTime)
	return ttl, err
}

// Revoke revokes a lease.
func (m *Mount) Revoke(ctx context.Context, lease *logical.Secret) error {
	_, err := m.send(ctx, &logical.Request{Operation: logical.RevokeOperation, Secret: lease})
	return err
}

// Periodic makes the call that Vault makes once a minute.
func (m *Mount) Periodic(ctx context.Context) error {
	_, err := m.send(ctx, &logical.Request{Operation: logical.RollbackOperation})
	return err
}

func (m *Mount) send(ctx context.Context, req *logical.Request) (*logical.Response, error) {
	req.MountPoint = "keepit/"
	req.DisplayName = "plugin-host"
	resp, err := m.HandleRequest(ctx, req)
	if err == nil && resp.IsError() {
		return nil, resp.Error()
	}
	return resp, err
}
