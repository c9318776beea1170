package mounttest

import (
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"
	"github.com/stretchr/testify/require"

	keepit "vault-plugin-secrets-keepit"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// These measure what cannot be seen from outside the plugin's process. bench/ has the rest.

type benchMount struct {
	engine
	b *testing.B
}

func newBenchMount(b *testing.B) benchMount {
	sim := keepitsim.New(keepitsim.Options{})
	server, err := sim.Serve(keepitsim.AnyPort)
	require.NoError(b, err)
	b.Cleanup(server.Close)
	engine := newEngine(b.Context(), b, &logical.BackendConfig{
		StorageView: &logical.InmemStorage{}, Logger: hclog.NewNullLogger(),
		System: &logical.StaticSystemView{DefaultLeaseTTLVal: mountMax, MaxLeaseTTLVal: mountMax},
	}, keepit.Factory)
	b.Cleanup(func() { engine.Cleanup(b.Context()) })
	m := benchMount{engine, b}
	m.send(&logical.Request{Operation: logical.UpdateOperation, Path: "config", Data: server.EngineConfig(sim.Root()).Fields()})
	m.send(&logical.Request{Operation: logical.UpdateOperation, Path: "roles/reader", Data: data{"acl": "Audit"}})
	return m
}

func (m benchMount) send(req *logical.Request) *logical.Response {
	resp, err := m.HandleRequest(m.b.Context(), req)
	if err != nil || resp.IsError() {
		m.b.Fatal(err, resp)
	}
	return resp
}

func (m benchMount) issue() *logical.Secret {
	return m.send(&logical.Request{Operation: logical.ReadOperation, Path: readerPath}).Secret
}

func BenchmarkIdleSweep(b *testing.B) {
	for _, tokens := range []int{100, 10_000, 100_000} {
		b.Run(strconv.Itoa(tokens), func(b *testing.B) {
			m := newBenchMount(b)
			for range tokens {
				m.issue()
			}
			for b.Loop() {
				m.send(&logical.Request{Operation: logical.RollbackOperation})
				m.AwaitBackground(b.Context())
			}
		})
	}
}

func BenchmarkGoroutinesOver100000Cycles(b *testing.B) {
	m := newBenchMount(b)
	after := func(cycles int) float64 {
		for range cycles {
			m.send(&logical.Request{Operation: logical.RevokeOperation, Secret: m.issue()})
		}
		time.Sleep(100 * time.Millisecond)
		return float64(runtime.NumGoroutine())
	}
	before, last := after(100), 0.0
	for b.Loop() {
		last = after(100_000)
	}
	b.ReportMetric(before, "goroutines-before")
	b.ReportMetric(last, "goroutines-after")
}
