package main

import (
	"context"
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/dev/pluginhost"
)

// host is the plugin's binary on in-memory storage.
type host struct {
	process *pluginhost.Process
	mount   *pluginhost.Mount
	leases  map[string]*logical.Secret
}

func startHost(ctx context.Context, plugin string) (vault, error) {
	process, err := pluginhost.Start(plugin, hclog.New(&hclog.LoggerOptions{Level: hclog.Warn}))
	if err != nil {
		return nil, err
	}
	mount, err := process.Mount(ctx, &logical.InmemStorage{})
	if err != nil {
		process.Stop()
		return nil, err
	}
	return host{process: process, mount: mount, leases: map[string]*logical.Secret{}}, nil
}

func (h host) write(ctx context.Context, path string, fields map[string]any) error {
	_, err := h.mount.Write(ctx, path, fields)
	return err
}

func (h host) read(ctx context.Context, path string) (lease, error) {
	resp, err := h.mount.Read(ctx, path)
	if err != nil {
		return lease{}, err
	}
	id := fmt.Sprintf("keepit/%s/%d", path, len(h.leases)+1)
	h.leases[id] = resp.Secret
	return lease{id: id, ttl: resp.Secret.TTL, data: resp.Data}, nil
}

func (h host) renew(ctx context.Context, id string) (time.Duration, error) {
	return h.mount.Renew(ctx, h.leases[id])
}

func (h host) revoke(ctx context.Context, id string) error { return h.mount.Revoke(ctx, h.leases[id]) }

func (h host) stop() { h.process.Stop() }
