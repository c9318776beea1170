package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"

	"github.com/hashicorp/vault/api"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// rig is one mount in a real server, with a simulator of its own.
type rig struct {
	server *vaultserver.Server
	client *api.Client
	sim    *keepitsim.Simulator
	path   string
}

func newRig(server *vaultserver.Server, binary string) *rig {
	r := &rig{
		server: server,
		client: server.Client(),
		sim:    keepitsim.New(keepitsim.Options{}),
		path:   filepath.Base(binary),
	}
	r.client.SetMaxRetries(0) // A read that is repeated would hide a failure.
	if pool, ok := r.client.CloneConfig().HttpClient.Transport.(*http.Transport); ok {
		pool.MaxIdleConns = mostClients
		pool.MaxIdleConnsPerHost = mostClients
	}
	return r
}

func (l *lab) startDev(ctx context.Context) (*vaultserver.Server, error) {
	dir, err := os.MkdirTemp(l.dir, "")
	if err != nil {
		return nil, err
	}
	return vaultserver.StartDev(ctx, l.program, dir)
}

// mount mounts an engine that has the role reader. Its simulator ends with ctx.
func (l *lab) mount(ctx context.Context, server *vaultserver.Server, binary string, http2 bool) (*rig, error) {
	r := newRig(server, binary)
	keepit, err := r.sim.ServeWith(keepitsim.ServeOptions{HTTP2: http2, RSA: l.rsa})
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, keepit.Close)
	if err := server.Mount(ctx, binary, r.path); err != nil {
		return nil, err
	}
	err = server.Write(ctx, r.path+"/config", struct {
		keepitsim.EngineConfig
		Account string `json:"account_id"`
	}{EngineConfig: keepit.EngineConfig(r.sim.Root()), Account: r.sim.AccountID()})
	if err == nil && binary != l.baseline {
		role := map[string]string{"acl": "Audit", "ttl": "4h", "lifetime": "8h"}
		err = server.Write(ctx, r.path+"/roles/reader", role)
	}
	return r, err
}

// startRig is a dev server with the plugin, which the caller must end.
func (l *lab) startRig(ctx context.Context) (*rig, error) {
	server, err := l.startDev(ctx)
	if err != nil {
		return nil, err
	}
	r, err := l.mount(ctx, server, l.plugin, false)
	if err != nil {
		server.Crash()
	}
	return r, err
}

func (r *rig) issue(ctx context.Context) (*api.Secret, error) { return r.issueAt(ctx, "creds/reader") }

func (r *rig) issueAt(ctx context.Context, path string) (*api.Secret, error) {
	secret, err := r.client.Logical().ReadWithContext(ctx, r.path+"/"+path)
	if err == nil && (secret == nil || secret.LeaseID == "" || len(secret.Warnings) > 0) {
		return nil, fmt.Errorf("%s gave no lease, or one with a warning: %+v", r.path, secret)
	}
	return secret, err
}

func (r *rig) write(ctx context.Context, path string, fields map[string]any) (*api.Secret, error) {
	return r.client.Logical().WriteWithContext(ctx, r.path+"/"+path, fields)
}

func (r *rig) issueOne(ctx context.Context) error {
	_, err := r.issue(ctx)
	return err
}

func (r *rig) revoke(ctx context.Context, secret *api.Secret) error {
	return r.client.Sys().RevokeWithOptionsWithContext(ctx, &api.RevokeOptions{LeaseID: secret.LeaseID, Sync: true})
}

func (r *rig) reload(ctx context.Context) error {
	return r.server.Write(ctx, "sys/plugins/reload/backend", map[string]string{"mounts": r.path + "/"})
}

// status returns one field of status, as text.
func (r *rig) status(ctx context.Context, field string) (string, error) {
	secret, err := r.client.Logical().ReadWithContext(ctx, r.path+"/status")
	if err != nil {
		return "", err
	}
	return fmt.Sprint(secret.Data[field]), nil
}

// collectGarbage has the server collect its garbage, which a heap profile can ask for.
func (r *rig) collectGarbage(ctx context.Context) error {
	reply, err := r.client.Logical().ReadRawWithDataWithContext(ctx, "sys/pprof/heap", url.Values{"gc": {"1"}})
	if err != nil {
		return fmt.Errorf("asking the server to collect its garbage: %w", err)
	}
	defer func() { _ = reply.Body.Close() }()
	_, err = io.Copy(io.Discard, reply.Body)
	return err
}

func (r *rig) binary() string { return filepath.Join(r.server.PluginDir, r.path) }

// memory returns the plugin process's resident memory.
func (r *rig) memory() (memory, error) { return memoryOf(r.binary()) }
