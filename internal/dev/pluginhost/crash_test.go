package pluginhost_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// killAtEveryStep kills the real process right after each write to storage and
// each call to Keepit that an operation makes, starts it again and sweeps. The sweeps
// come last, so that all steps share the 90 seconds for which a root's replacement keeps both roots.
func killAtEveryStep(t *testing.T, switches keepitsim.Switches, prepare func(*rig) (operation func() error, check func())) {
	t.Helper()
	var sweeps []func()
	for step := int64(1); ; step++ {
		r := newRig(t, keepitsim.Options{Switches: switches}, nil)
		held, lease := r.issue()
		operation, check := prepare(r)
		r.fuse.Store(step)
		err := operation()
		if r.fuse.Swap(0) > 0 {
			require.NoError(t, err)
			break
		}
		require.Error(t, err, "the process outlived step %d", step)
		r.process.Stop()
		r.process = nil
		r.start()
		check()
		sweeps = append(sweeps, func() {
			// The sweep runs in the background. One token is the held lease's.
			r.await("the sweep has deleted what step "+strconv.FormatInt(step, 10)+" left", func() bool {
				require.NoError(t, r.mount.Periodic(t.Context()))
				return len(r.madeByVault()) <= r.excused+1
			})

			require.True(t, r.sim.Accepts(held), "step %d killed a lease", step)
			require.NoError(t, r.mount.Revoke(t.Context(), lease))
			_, next := r.issue()
			require.NoError(t, r.mount.Revoke(t.Context(), next))
			require.Len(t, r.madeByVault(), r.excused, "step %d left a token behind", step)
			r.process.Stop()
		})
	}
	require.Greater(t, len(sweeps), 1)
	for _, sweep := range sweeps {
		sweep()
	}
	t.Logf("killed at each of %d steps", len(sweeps))
}

// await has the patience that the sweep is promised.
func (r *rig) await(what string, holds func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		require.True(r.t, time.Now().Before(deadline), "still waiting until %s", what)
	}
}

// madeByVault returns the tokens that have a marker, less the root.
func (r *rig) madeByVault() (tokens []keepitsim.Token) {
	config, err := r.mount.Read(r.t.Context(), "config")
	require.NoError(r.t, err)
	for _, token := range r.sim.Tokens() {
		if strings.HasPrefix(token.Descr, "vault:") && token.Name != config.Data["username"] {
			tokens = append(tokens, token)
		}
	}
	return tokens
}

func TestAKilledIssueLeavesNoTokenUnaccountedFor(t *testing.T) {
	killAtEveryStep(t, keepitsim.Switches{}, func(r *rig) (func() error, func()) {
		r.write("roles/auditor", map[string]any{"acl": "Audit"})
		operation := func() error { _, err := r.mount.Read(t.Context(), "creds/auditor"); return err }
		return operation, func() {
			// Killed after the second write, the token is live until its lease would
			// have ended. TestATokenDoesNotOutliveALeaseThatVaultLost goes on from there.
			r.await("the ledger is loaded", func() bool {
				require.NoError(t, r.mount.Periodic(t.Context()))
				status, err := r.mount.Read(t.Context(), "status")
				require.NoError(t, err)
				loaded := status.Data["ledger_loaded"] == true
				if byRole, _ := status.Data["live_tokens_by_role"].(map[string]any); loaded && byRole["auditor"] != nil {
					r.excused = 1
				}
				return loaded
			})
		}
	})
}

func TestAKilledRevocationIsFinishedByVaultsRetry(t *testing.T) {
	killAtEveryStep(t, keepitsim.Switches{}, func(r *rig) (func() error, func()) {
		_, lease := r.issue()
		revoke := func() error { return r.mount.Revoke(t.Context(), lease) }
		return revoke, func() { require.NoError(t, revoke()) }
	})
}

func TestAKilledRootRotationLocksNobodyOut(t *testing.T) {
	for name, switches := range map[string]keepitsim.Switches{"replace": {}, "in place": {CascadeDelete: true}} {
		t.Run(name, func(t *testing.T) {
			killAtEveryStep(t, switches, func(r *rig) (func() error, func()) {
				return func() error { _, err := r.mount.Write(t.Context(), "config/rotate-root", nil); return err }, func() {}
			})
		})
	}
}

func TestAKilledStaticRotationNeverYieldsADeadPassword(t *testing.T) {
	killAtEveryStep(t, keepitsim.Switches{}, func(r *rig) (func() error, func()) {
		r.write("static-roles/siem", map[string]any{"username": r.sim.AddToken(keepitsim.Token{}).Name, "rotation_period": "1h"})
		return func() error { _, err := r.mount.Write(t.Context(), "rotate-role/siem", nil); return err }, func() {
			resp, err := r.mount.Read(t.Context(), "static-creds/siem")
			require.NoError(t, err)
			require.True(t, r.sim.Accepts(credentialsIn(resp)))
		}
	})
}
