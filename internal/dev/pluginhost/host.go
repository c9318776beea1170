// Package pluginhost runs the plugin's real binary over go-plugin's gRPC, for
// machines without a Vault server. It has no HTTP API, policies or lease timers.
package pluginhost

import (
	"context"
	"errors"
	"os/exec"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	goplugin "github.com/hashicorp/go-plugin"
	"github.com/hashicorp/vault/sdk/helper/pluginutil"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/hashicorp/vault/sdk/plugin"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

const vaultsDefaultTTL = 768 * time.Hour

// Process is a running plugin, which can serve several mounts.
type Process struct {
	command *exec.Cmd
	client  *goplugin.Client
	rpc     *goplugin.GRPCClient
	logger  hclog.Logger
	mounts  atomic.Int64
}

// Start runs the binary. Its log goes to logger.
func Start(binary string, logger hclog.Logger) (*Process, error) {
	p := &Process{command: exec.Command(binary), logger: logger}
	p.client = goplugin.NewClient(&goplugin.ClientConfig{
		Cmd: p.command, HandshakeConfig: plugin.HandshakeConfig, VersionedPlugins: plugin.PluginSet,
		AllowedProtocols: []goplugin.Protocol{goplugin.ProtocolGRPC}, AutoMTLS: true, Logger: logger,
	})
	p.command.Env = []string{pluginutil.PluginAutoMTLSEnv + "=true"}
	protocol, err := p.client.Client()
	if err == nil {
		p.rpc, _ = protocol.(*goplugin.GRPCClient)
		if p.rpc == nil {
			err = errors.New("the plugin does not speak gRPC")
		}
	}
	if err != nil {
		p.client.Kill()
		return nil, err
	}
	return p, nil
}

// Multiplexes asks the plugin whether it can serve several mounts.
func (p *Process) Multiplexes(ctx context.Context) (bool, error) {
	return pluginutil.MultiplexingSupported(ctx, p.rpc.Conn, p.command.Path)
}

// Crash kills the process without warning.
func (p *Process) Crash() error { return p.command.Process.Kill() }

// Stop ends the process, if it still runs, and waits for it.
func (p *Process) Stop() { p.client.Kill() }

// Mount sets the engine up on storage, as Vault does when it enables or reloads a mount.
func (p *Process) Mount(ctx context.Context, storage logical.Storage) (*Mount, error) {
	id := "mount-" + strconv.FormatInt(p.mounts.Add(1), 10)
	backend, err := plugin.Dispense(p.rpc, mountConn{GRPCClient: p.rpc, id: id})
	if err != nil {
		return nil, err
	}
	err = backend.Setup(ctx, &logical.BackendConfig{
		StorageView: storage, Logger: p.logger, BackendUUID: id,
		System: &logical.StaticSystemView{DefaultLeaseTTLVal: vaultsDefaultTTL, MaxLeaseTTLVal: vaultsDefaultTTL},
	})
	if err != nil {
		return nil, err
	}
	return &Mount{Backend: backend}, backend.Initialize(ctx, &logical.InitializationRequest{})
}

// mountConn tells the plugin which mount each call is for.
type mountConn struct {
	*goplugin.GRPCClient
	id string
}

func (c mountConn) Conn() grpc.ClientConnInterface { return c }

// Reload and Close leave the process to its other mounts.
func (mountConn) Reload() error { return nil }
func (mountConn) Close() error  { return nil }

func (c mountConn) Invoke(ctx context.Context, method string, args, reply any, opts ...grpc.CallOption) error {
	return c.GRPCClient.Conn.Invoke(c.tagged(ctx), method, args, reply, opts...)
}

func (c mountConn) NewStream(
	ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption,
) (grpc.ClientStream, error) {
	return c.GRPCClient.Conn.NewStream(c.tagged(ctx), desc, method, opts...)
}

func (c mountConn) tagged(ctx context.Context) context.Context {
	return metadata.AppendToOutgoingContext(ctx, pluginutil.MultiplexingCtxKey, c.id)
}
