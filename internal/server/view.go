// Package server is what the engine asks of the Vault or OpenBao that runs it:
// its state and limits, events and passwords. It spares it round trips.
package server

import (
	"sync/atomic"
	"time"

	"github.com/hashicorp/vault/sdk/helper/consts"
	"github.com/hashicorp/vault/sdk/logical"
	"golang.org/x/sync/singleflight"

	"vault-plugin-secrets-keepit/internal/problem"
)

const cannotWrite = consts.ReplicationPerformanceStandby | consts.ReplicationDRSecondary

// LongestRequest leaves a request time to clean up and answer. The server
// cancels one after 90 seconds by default, and does not tell a plugin its deadline.
const LongestRequest = 80 * time.Second

// NewView wraps the server's own view.
func NewView(own logical.SystemView) *View { return &View{SystemView: own} }

// IsActive reports whether this node may write its cluster's storage.
func (v *View) IsActive() bool { return !v.ReplicationState().HasState(cannotWrite) }

// View spares the server round trips. Each of these questions is a gRPC
// call, and every issue asks them.
type View struct {
	logical.SystemView
	inFlight             singleflight.Group
	active               atomic.Pointer[observedState]
	maxLease, usualLease atomic.Pointer[observedLimit]
}

// limitMemory is how long a tuning of the mount takes to show.
const limitMemory = 100 * time.Millisecond

type observedLimit struct {
	value time.Duration
	at    time.Time
	// renewing is set by the one caller who asks again early, so that the others never have to wait.
	renewing atomic.Bool
}

type observedState struct {
	state consts.ReplicationState
	at    time.Time
}

// ReplicationState remembers for a second that the node is active. One that has
// since stepped down is stopped by its storage, which refuses writes.
func (v *View) ReplicationState() consts.ReplicationState {
	if seen := v.active.Load(); seen != nil && time.Since(seen.at) < time.Second {
		return seen.state
	}
	state := shared(&v.inFlight, "replication", v.SystemView.ReplicationState)
	if !state.HasState(cannotWrite) {
		v.active.Store(&observedState{state, time.Now()})
	}
	return state
}

// MaxLeaseTTL is the mount's, as it was at most limitMemory ago.
func (v *View) MaxLeaseTTL() time.Duration {
	return v.limit(&v.maxLease, "max", logical.SystemView.MaxLeaseTTL)
}

// DefaultLeaseTTL is remembered as long.
func (v *View) DefaultLeaseTTL() time.Duration {
	return v.limit(&v.usualLease, "default", logical.SystemView.DefaultLeaseTTL)
}

func (v *View) limit(last *atomic.Pointer[observedLimit], key string, ask func(logical.SystemView) time.Duration) time.Duration {
	if seen := last.Load(); seen != nil && time.Since(seen.at) < limitMemory {
		if time.Since(seen.at) < limitMemory/2 || seen.renewing.Swap(true) {
			return seen.value
		}
	}
	return shared(&v.inFlight, key, func() time.Duration {
		asked := time.Now()
		value := ask(v.SystemView)
		if value > 0 { // The SDK reports a failed call as zero.
			last.Store(&observedLimit{value: value, at: asked})
		}
		return value
	})
}

// shared gives concurrent callers the answer to one call of ask.
func shared[T any](group *singleflight.Group, key string, ask func() T) T {
	answer, _, _ := group.Do(key, func() (any, error) { return ask(), nil })
	value, _ := answer.(T)
	return value
}

// EntityName returns the name of a Vault entity. A caller without one, such as a root token, has none.
func (v *View) EntityName(id string) (string, error) {
	if id == "" {
		return "", nil
	}
	entity, err := v.EntityInfo(id)
	if err != nil {
		return "", problem.Unavailablef("the server did not give the name of the caller's entity: %w", err)
	}
	return entity.GetName(), nil
}
