package pluginhost_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/pluginhost"
)

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "keepit-plugin-")
	if err == nil {
		binary, err = gobuild.Target{Version: "v1.2.3"}.Into(dir)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	m.Run()
}

// rig is a plugin process with one configured mount and its Keepit.
type rig struct {
	t       *testing.T
	sim     *keepitsim.Simulator
	storage *watchedStorage
	log     *lockedLog
	process *pluginhost.Process
	mount   *pluginhost.Mount

	// fuse counts down calls to storage and Keepit. The process is killed at the one that reaches 0.
	fuse atomic.Int64
	// excused is how many tokens may stay after the sweep.
	excused int
}

type lockedLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

// watchedStorage lets each write land, and then tells of it.
type watchedStorage struct {
	logical.InmemStorage
	written func()
}

func (s *watchedStorage) Put(ctx context.Context, entry *logical.StorageEntry) error {
	defer s.written()
	return s.InmemStorage.Put(ctx, entry)
}

func (s *watchedStorage) Delete(ctx context.Context, key string) error {
	defer s.written()
	return s.InmemStorage.Delete(ctx, key)
}

// newRig starts a process of its own unless it is given one to share.
func newRig(t *testing.T, options keepitsim.Options, shared *pluginhost.Process) *rig {
	t.Helper()
	r := &rig{t: t, sim: keepitsim.New(options), log: &lockedLog{}, process: shared}
	r.storage = &watchedStorage{written: func() { r.burn() }}
	// The call takes effect, and only then is the process killed.
	server, err := r.sim.ServeThrough(keepitsim.AnyPort, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.sim.ServeHTTP(w, req)
		r.burn()
	}))
	require.NoError(t, err)
	t.Cleanup(server.Close)
	t.Cleanup(func() {
		r.log.mu.Lock()
		defer r.log.mu.Unlock()
		for _, password := range r.sim.Passwords() {
			require.NotContains(t, r.log.text.String(), password)
		}
		require.Empty(t, r.sim.Violations())
	})
	r.start()
	r.write("config", server.EngineConfig(r.sim.Root()).Fields())
	r.write("roles/reader", map[string]any{"acl": "Audit", "ttl": "10m", "lifetime": "1h"})
	return r
}

func (r *rig) burn() {
	if r.fuse.Add(-1) == 0 {
		_ = r.process.Crash()
	}
}

func (r *rig) start() {
	var err error
	if r.process == nil {
		r.process, err = pluginhost.Start(binary, hclog.New(&hclog.LoggerOptions{Output: r.log, Level: hclog.Trace}))
		require.NoError(r.t, err)
		r.t.Cleanup(r.process.Stop)
	}
	r.mount, err = r.process.Mount(r.t.Context(), r.storage)
	require.NoError(r.t, err)
}

func (r *rig) write(path string, fields map[string]any) {
	r.t.Helper()
	_, err := r.mount.Write(r.t.Context(), path, fields)
	require.NoError(r.t, err)
}

func (r *rig) issue() (keepitsim.Credentials, *logical.Secret) {
	r.t.Helper()
	resp, err := r.mount.Read(r.t.Context(), "creds/reader")
	require.NoError(r.t, err)
	return credentialsIn(resp), resp.Secret
}

func credentialsIn(resp *logical.Response) keepitsim.Credentials {
	return keepitsim.Credentials{Name: fmt.Sprint(resp.Data["username"]), Password: fmt.Sprint(resp.Data["password"])}
}

func TestTheBinaryIssuesRenewsAndRevokes(t *testing.T) {
	r := newRig(t, keepitsim.Options{}, nil)
	who, lease := r.issue()
	require.True(t, r.sim.Accepts(who))
	ttl, err := r.mount.Renew(t.Context(), lease)
	require.NoError(t, err)
	require.Equal(t, 10*time.Minute, ttl)
	require.NoError(t, r.mount.Revoke(t.Context(), lease))
	require.False(t, r.sim.Accepts(who))
}

func TestTheBinaryReportsItsVersion(t *testing.T) {
	versioner, ok := newRig(t, keepitsim.Options{}, nil).mount.Backend.(logical.PluginVersioner)
	require.True(t, ok)
	require.Equal(t, "v1.2.3", versioner.PluginVersion().Version)

	output, err := exec.Command(binary, "--version").Output()
	require.NoError(t, err)
	require.Equal(t, "vault-plugin-secrets-keepit v1.2.3\n", string(output))
}

func TestStatusesCrossThePluginBoundary(t *testing.T) {
	r := newRig(t, keepitsim.Options{}, nil)
	status := func() int {
		_, err := r.mount.Read(t.Context(), "creds/reader")
		var coded logical.HTTPCodedError
		require.ErrorAs(t, err, &coded)
		return coded.Code()
	}
	r.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Echo})
	require.Equal(t, http.StatusBadGateway, status())
	r.write("roles/reader", map[string]any{"max_tokens": 1})
	r.issue()
	require.Equal(t, http.StatusTooManyRequests, status())
}

func TestOneProcessServesTwoMountsApart(t *testing.T) {
	one := newRig(t, keepitsim.Options{Seed: 1}, nil)
	other := newRig(t, keepitsim.Options{Seed: 2}, one.process)
	multiplexes, err := one.process.Multiplexes(t.Context())
	require.NoError(t, err)
	require.True(t, multiplexes)

	first, _ := one.issue()
	one.mount.Cleanup(t.Context())
	second, _ := other.issue()
	require.Equal(t, []bool{true, false, false, true},
		[]bool{one.sim.Accepts(first), other.sim.Accepts(first), one.sim.Accepts(second), other.sim.Accepts(second)})
}

func TestTheBinaryLinksNoSimulatorOrTestCode(t *testing.T) {
	output, err := exec.Command("go", "list", "-deps", "vault-plugin-secrets-keepit/cmd/"+gobuild.Plugin).Output()
	require.NoError(t, err)
	require.Contains(t, string(output), "internal/base/text/period")
	for _, unwanted := range []string{"keepitsim", "pluginhost", "vaultserver", "gobuild", "rapid"} {
		require.NotContains(t, string(output), unwanted)
	}
}
