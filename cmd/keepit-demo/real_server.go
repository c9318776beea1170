package main

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/hashicorp/vault/api"

	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// realServer is a dev server with the plugin mounted at keepit/.
type realServer struct {
	server *vaultserver.Server
	client *api.Client
}

func startRealServer(ctx context.Context, program vaultserver.Program, plugin string) (vault, error) {
	dir, err := os.MkdirTemp("", "keepit-demo-")
	if err != nil {
		return nil, err
	}
	server, err := vaultserver.StartDev(ctx, program, dir)
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	v := realServer{server: server, client: server.Client()}
	if err := server.Mount(ctx, plugin, "keepit"); err != nil {
		v.stop()
		return nil, err
	}
	return v, nil
}

func (v realServer) write(ctx context.Context, path string, fields map[string]any) error {
	_, err := v.client.Logical().WriteWithContext(ctx, "keepit/"+path, fields)
	return err
}

func (v realServer) read(ctx context.Context, path string) (lease, error) {
	secret, err := v.client.Logical().ReadWithContext(ctx, "keepit/"+path)
	if err != nil {
		return lease{}, err
	}
	return lease{id: secret.LeaseID, ttl: time.Duration(secret.LeaseDuration) * time.Second, data: secret.Data}, nil
}

func (v realServer) renew(ctx context.Context, id string) (time.Duration, error) {
	secret, err := v.client.Sys().RenewWithContext(ctx, id, 0)
	if err != nil {
		return 0, err
	}
	return time.Duration(secret.LeaseDuration) * time.Second, nil
}

func (v realServer) revoke(ctx context.Context, id string) error {
	return v.client.Sys().RevokeWithOptionsWithContext(ctx, &api.RevokeOptions{LeaseID: id, Sync: true})
}

func (v realServer) stop() {
	v.server.Stop()
	_ = os.RemoveAll(v.server.Dir)
}
