// Package server is what the engine asks of the Vault or OpenBao that runs it:
// its state and limits, events and passwords. It spares it round trips.
package server

import (
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/helper/consts"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
)

const cannotWrite = consts.ReplicationPerformanceStandby | consts.ReplicationDRSecondary

// LongestRequest leaves a request time to clean up and answer. The server
// cancels one after 90 seconds by default, and does not tell a plugin its deadline.
const LongestRequest = 80 * time.Second

// NewView wraps the server's own view.
func NewView(own logical.SystemView, logger hclog.Logger) *View {
	return &View{SystemView: own, logger: logger}
}

// IsActive reports whether this node may write its cluster's storage.
func (v *View) IsActive() bool { return !v.ReplicationState().HasState(cannotWrite) }

// View is the server's system view. It remembers for a moment the answers that every issue needs.
type View struct {
	logical.SystemView
	logger      hclog.Logger
	taintLogged atomic.Bool
	state       pace.Recent[consts.ReplicationState]
	maxLease    pace.Recent[time.Duration]
	usualLease  pace.Recent[time.Duration]
}

// limitMemory is how long a tuning of the mount takes to show.
const limitMemory = 100 * time.Millisecond

// ReplicationState is remembered for a second. A node that has since stepped
// down is stopped by its storage, which refuses writes.
func (v *View) ReplicationState() consts.ReplicationState {
	return v.state.Get(time.Second, v.SystemView.ReplicationState)
}

// MaxLeaseTTL is the mount's, as it was at most limitMemory ago.
func (v *View) MaxLeaseTTL() time.Duration {
	return v.maxLease.Get(limitMemory, v.SystemView.MaxLeaseTTL)
}

// DefaultLeaseTTL is the mount's, as it was at most limitMemory ago.
func (v *View) DefaultLeaseTTL() time.Duration {
	return v.usualLease.Get(limitMemory, v.SystemView.DefaultLeaseTTL)
}

// CheckUntainted fails while the server has closed the mount, as nobody could read
// a new password. It does so for a disable or a move, and leaves it so if their
// revocations fail. The way out is logged once, also for one that succeeds.
func (v *View) CheckUntainted() error {
	tainted := v.Tainted()
	wasLogged := v.taintLogged.Swap(tainted)
	if !tainted {
		return nil
	}
	if !wasLogged {
		v.logger.Warn("the mount is tainted while it is disabled or moved, and rotates nothing meanwhile; " +
			"if that command fails, repeat it once Keepit answers; " +
			"if it fails because the root credential is dead or config is gone, " +
			"run vault lease revoke -force -prefix <mount>/, " +
			"then vault secrets move <mount> <new path>, then write config there, and the sweep deletes the tokens")
	}
	return problem.Unavailablef("the mount is being disabled or moved")
}
