package check

import (
	"cmp"
	"context"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/store"
)

const (
	// sweeps and sweepPause give Keepit time to know a token that was made just before the run ended.
	sweeps     = 4
	sweepPause = 2 * time.Second
	// longestCleanUp keeps a Keepit that hangs from holding up the names of the tokens that are left.
	longestCleanUp = 20 * time.Second
	// longestLease is Vault's default. Nothing is leased here, but a mount has a limit.
	longestLease = 768 * time.Hour
)

// mount is the engine on storage in memory. It plays the part of the server.
type mount struct {
	backend logical.Backend
	storage logical.Storage
}

func newMount(ctx context.Context, factory logical.Factory) (*mount, error) {
	storage := new(logical.InmemStorage)
	backend, err := factory(ctx, &logical.BackendConfig{
		StorageView: storage,
		Logger:      hclog.NewNullLogger(),
		System: &logical.StaticSystemView{
			DefaultLeaseTTLVal: longestLease,
			MaxLeaseTTLVal:     longestLease,
			PluginEnvironment:  new(logical.PluginEnvironment),
		},
	})
	if err != nil {
		return nil, err
	}
	return &mount{backend: backend, storage: storage}, nil
}

func (m *mount) close(ctx context.Context) { m.backend.Cleanup(context.WithoutCancel(ctx)) }

func (m *mount) write(ctx context.Context, path string, fields map[string]any) (*logical.Response, error) {
	req := &logical.Request{Operation: logical.UpdateOperation, Path: path, Data: fields, Storage: m.storage}
	resp, err := m.backend.HandleRequest(ctx, req)
	return resp, cmp.Or(err, resp.Error())
}

// leftToken is a throwaway token that was not seen to be deleted.
type leftToken struct {
	// name is empty if Keepit's reply to its creation was lost.
	name   string
	marker marker.Marker
	// endsBy is zero if it may never expire.
	endsBy time.Time
}

// deleteLeftTokens runs the engine's sweep, as a server would every minute, and returns the tokens that it leaves.
func (m *mount) deleteLeftTokens(ctx context.Context) []leftToken {
	limited, cancel := context.WithTimeout(ctx, longestCleanUp)
	defer cancel()
	left := m.leftTokens(ctx)
	for range sweeps {
		if len(left) == 0 || !pace.Pause(limited, sweepPause) {
			break
		}
		// The sweep reports nothing. The records show what it has done.
		periodic := &logical.Request{Operation: logical.RollbackOperation, Storage: m.storage}
		_, _ = m.backend.HandleRequest(limited, periodic)
		if jobs, ok := m.backend.(interface{ AwaitBackground(context.Context) }); ok {
			jobs.AwaitBackground(limited)
		}
		left = m.leftTokens(ctx)
	}
	return left
}

// leftTokens reads the engine's records. Storage in memory does not fail.
func (m *mount) leftTokens(ctx context.Context) (left []leftToken) {
	issuer, _ := store.NewIssuerID(m.storage).Get(ctx)
	records := store.NewRecords(m.storage)
	ids, _ := records.IDs(ctx, store.EngineRole)
	for _, id := range ids {
		if record, _ := records.Get(ctx, store.EngineRole, id); record != nil {
			left = append(left, leftToken{
				name:   record.Username,
				marker: marker.Marker{Issuer: issuer, TokenID: id},
				endsBy: record.EndedBy,
			})
		}
	}
	return left
}
