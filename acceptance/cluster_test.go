package acceptance

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// cluster is a stage on three Raft nodes. Its server is the leader.
type cluster struct {
	*stage
	*vaultserver.Cluster
	// held are the leases that must survive.
	held []lease
}

// newCluster starts three nodes, with nothing mounted.
func newCluster(t *testing.T, program vaultserver.Program) *cluster {
	t.Helper()
	nodes, err := vaultserver.StartCluster(t.Context(), program, t.TempDir(), 3)
	require.NoError(t, err)
	t.Cleanup(func() {
		for _, node := range nodes.Nodes {
			if t.Failed() {
				t.Log(node.Address, node.LogTail())
			}
		}
		nodes.Stop()
	})
	c := &cluster{stage: newStage(t, nodes.Nodes[0], 1), Cluster: nodes}
	c.findLeader()
	return c
}

func withCluster(t *testing.T, test func(*cluster)) {
	t.Helper()
	slow(t)
	forEachProgram(t, func(t *testing.T, program vaultserver.Program) {
		c := newCluster(t, program)
		c.mount("keepit")
		c.held = []lease{c.read(readerCreds)}
		test(c)
	})
}

func (c *cluster) findLeader() {
	var err error
	c.server, err = c.Leader(c.t.Context())
	require.NoError(c.t, err)
}

// killLeaderAt kills the leader when Keepit gets a call that matches, and lets
// the call take effect. The function that it returns waits for that and mends the cluster.
func (c *cluster) killLeaderAt(matches func(keepitsim.Call) bool) (mend func()) {
	victim := c.server
	c.sim.Observe(func(call keepitsim.Call) {
		if matches(call) {
			victim.Crash()
		}
	})
	return func() {
		select {
		case <-victim.Exited():
		case <-time.After(patience):
			require.Fail(c.t, "the call that was to kill the leader never came")
		}
		c.sim.Observe(nil)
		c.findLeader()
		require.NoError(c.t, c.Revive(c.t.Context(), victim))
		require.NoError(c.t, c.AwaitHealth(c.t.Context()))
		c.findLeader()
	}
}

// requireNothingLostOrLeft requires every held lease to renew, Keepit to come to
// hold just their tokens, and revocation to delete those.
func (c *cluster) requireNothingLostOrLeft(within time.Duration) {
	c.t.Helper()
	c.held = append(c.held, c.read(readerCreds))
	sys := c.server.Client().Sys()
	var names []string
	for _, l := range c.held {
		_, err := sys.Renew(l.ID, 3600)
		require.NoError(c.t, err)
		require.True(c.t, c.sim.Accepts(l.credentials()))
		names = append(names, l.Data.Username)
	}
	slices.Sort(names)
	root := c.field("keepit/config", "username")
	c.eventually(within, "Keepit holds only the tokens of live leases", func() bool { return slices.Equal(names, c.madeByVault(root)) })
	c.vault("lease", "revoke", "-sync", "-prefix", "keepit/")
	require.Empty(c.t, c.madeByVault(root))
	for _, node := range c.Nodes {
		c.requireNoPasswordIn(node.LogPath())
	}
}

func TestEveryNodeOfAClusterServes(t *testing.T) {
	withCluster(t, func(c *cluster) {
		c.addSIEM("1h")
		for i, node := range c.Nodes {
			via, acl := *c.stage, []string{"Audit", "BackupAdmin", "FullSupport"}[i]
			via.server = node
			via.vault("write", "keepit/roles/any", "acl="+acl)
			l := via.read("keepit/creds/any")
			c.requireSignIn(l.credentials(), acl)
			c.eventually(patience, "the node has the role", func() bool {
				got, _ := via.try("read", "-field=acl", "keepit/roles/any")
				return got == acl
			})
			via.vault("lease", "renew", l.ID)
			via.vault("write", "-f", "keepit/config/rotate-root")
			via.vault("write", "-f", "keepit/rotate-role/siem")
			c.requireSignIn(via.read("keepit/static-creds/siem").credentials(), "Audit")
			require.Equal(c.t, "2", via.field("keepit/status", "live_tokens"))
			via.vault("lease", "revoke", "-sync", l.ID)
			c.requireSignIn(l.credentials(), "")
		}
		c.requireNothingLostOrLeft(patience)
	})
}

func TestKillingTheLeaderUnderLoadLosesNoLeaseAndLeavesNoToken(t *testing.T) {
	withCluster(t, func(c *cluster) {
		c.sim.SetLatency(50 * time.Millisecond)
		mend := c.killLeaderAt(func(call keepitsim.Call) bool { return call.Op == keepitsim.OpCreate && call.N == 100 })
		ctx, stop := context.WithCancel(c.t.Context())
		defer stop()
		var mu sync.Mutex
		var clients sync.WaitGroup
		var failed atomic.Int64
		for i := range 12 {
			client := c.Nodes[i%len(c.Nodes)].Client()
			clients.Go(func() {
				for got := 0; got < 25 && ctx.Err() == nil; {
					secret, err := client.Logical().ReadWithData(readerCreds, map[string][]string{"ttl": {"2m"}})
					if err != nil {
						failed.Add(1)
						time.Sleep(200 * time.Millisecond)
						continue
					}
					got++
					mu.Lock()
					c.held = append(c.held, leaseOf(secret))
					mu.Unlock()
				}
			})
		}
		mend()
		defer time.AfterFunc(patience, stop).Stop()
		clients.Wait()
		require.Len(c.t, c.held, 1+12*25)
		require.Positive(c.t, failed.Load())
		c.t.Logf("%d reads failed; Keepit made %d tokens that no client got", failed.Load(), c.sim.Calls(keepitsim.OpCreate)-len(c.held))
		// A token whose lease Vault never stored ends with its ttl, two minutes' grace and a sweep.
		c.requireNothingLostOrLeft(6 * time.Minute)
	})
}

func TestKillingTheLeaderDuringARotationLocksNobodyOut(t *testing.T) {
	withCluster(t, func(c *cluster) {
		c.addSIEM("1h")
		firstRoot, creates := c.sim.Root().Name, c.sim.Calls(keepitsim.OpCreate)
		isUpdate := func(call keepitsim.Call) bool { return call.Op == keepitsim.OpUpdate }
		for _, round := range []struct {
			path    string
			inPlace bool
			killAt  func(keepitsim.Call) bool
		}{
			// The third token of a replacement is the new root.
			{"config/rotate-root", false, func(call keepitsim.Call) bool { return call.Op == keepitsim.OpCreate && call.N == creates+3 }},
			{"config/rotate-root", false, func(call keepitsim.Call) bool { return call.Op == keepitsim.OpDelete && call.Name == firstRoot }},
			{"rotate-role/siem", false, isUpdate},
			{"config/rotate-root", true, isUpdate},
		} {
			c.sim.SetSwitches(keepitsim.Switches{OnlyFirstGenerationCreates: round.inPlace})
			mend := c.killLeaderAt(round.killAt)
			_, err := c.server.Client().Logical().Write("keepit/"+round.path, nil)
			require.Error(c.t, err)
			mend()
			c.sim.SetSwitches(keepitsim.Switches{})
			c.held = append(c.held, c.read(readerCreds))
			c.requireSignIn(c.read("keepit/static-creds/siem").credentials(), "Audit")
			creates = -3
		}
		c.requireNothingLostOrLeft(3 * time.Minute)
		c.requireSignIn(c.sim.Root(), "")
	})
}

func TestLeasesSurviveSealingEveryNode(t *testing.T) {
	withCluster(t, func(c *cluster) {
		short := c.read(readerCreds, "ttl=5s")
		// A standby cannot be sealed through the API, and is sealed by a restart.
		leader := c.server
		c.vault("operator", "seal")
		for _, node := range c.Nodes {
			if node != leader {
				node.Stop()
			}
		}
		require.NoError(c.t, c.Unseal(c.t.Context(), leader))
		for _, node := range c.Nodes {
			if node != leader {
				require.NoError(c.t, c.Revive(c.t.Context(), node))
			}
		}
		require.NoError(c.t, c.AwaitHealth(c.t.Context()))
		c.findLeader()
		c.requireNothingLostOrLeft(patience)
		c.requireSignIn(short.credentials(), "")
	})
}

func TestTidyMendsAnOlderSnapshot(t *testing.T) {
	withCluster(t, func(c *cluster) {
		revokedSince := c.read(readerCreds)
		c.vault("operator", "raft", "snapshot", "save", "older.snap")
		c.vault("lease", "revoke", "-sync", revokedSince.ID)
		issuedSince := c.read(readerCreds)
		c.vault("operator", "raft", "snapshot", "restore", "older.snap")
		c.eventually(2*patience, "the snapshot is in use", func() bool {
			_, err := c.try("lease", "lookup", revokedSince.ID)
			return err == nil
		})
		c.findLeader()

		type entries []struct{ Username string }
		report := decoded[struct {
			Data struct{ Orphaned, Gone entries }
		}](c.t, c.vault("write", "-format=json", "keepit/tidy", "safety_buffer=0")).Data
		require.Equal(c.t, fmt.Sprint(entries{{issuedSince.Data.Username}}, entries{{revokedSince.Data.Username}}), fmt.Sprint(report.Orphaned, report.Gone))
		c.requireSignIn(issuedSince.credentials(), readerACL)

		c.vault("write", "keepit/tidy", "dry_run=false", "safety_buffer=0")
		c.requireNothingLostOrLeft(0)
	})
}

func TestAStepDownDoesNotWaitForARotationThatHangs(t *testing.T) {
	withCluster(t, func(c *cluster) {
		names := []string{"first", "second", "third"}
		for _, name := range names {
			c.vault("write", "keepit/static-roles/"+name, "username="+c.sim.AddToken(keepitsim.Token{}).Name, "rotation_schedule=* * * * *")
		}
		// The new password takes effect, and the leader never hears of it.
		var hanging atomic.Bool
		c.sim.Inject(func(call keepitsim.Call) keepitsim.Fault {
			if call.Op == keepitsim.OpUpdate {
				hanging.Store(true)
				return keepitsim.Fault{Kind: keepitsim.HangAfter}
			} else if hanging.Load() {
				return keepitsim.Fault{Kind: keepitsim.Hang}
			}
			return keepitsim.Fault{}
		})
		c.eventually(3*patience, "the server's timer starts a rotation", hanging.Load)

		old, began := c.server, time.Now()
		c.vault("operator", "step-down")
		c.eventually(2*patience, "another node leads", func() bool {
			c.findLeader()
			return c.server != old
		})
		took := time.Since(began)
		c.t.Logf("another node served %s after the step-down", took.Round(100*time.Millisecond))
		require.Less(c.t, took, 20*time.Second, "a call to Keepit hangs for 30 seconds")

		c.sim.Inject(nil)
		for _, name := range names {
			c.vault("patch", "keepit/static-roles/"+name, "rotation_period=24h")
			c.requireSignIn(c.read("keepit/static-creds/"+name).credentials(), "Audit")
		}
		c.requireNothingLostOrLeft(patience)
	})
}
