package vaultserver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/hashicorp/vault/api"
)

// Cluster is a set of nodes on integrated Raft storage. They share one plugin directory.
type Cluster struct {
	Nodes     []*Server
	unsealKey string
}

const raftNode = `
api_addr     = "http://%[1]s"
cluster_addr = "https://%[2]s"
listener "tcp" {
  address         = %[1]q
  cluster_address = %[2]q
  tls_disable     = true
}
storage "raft" {
  path                   = %[3]q
  node_id                = %[4]q
  performance_multiplier = 2
}`

// StartCluster starts size nodes, and returns once each has a vote.
func StartCluster(ctx context.Context, program Program, dir string, size int) (*Cluster, error) {
	c := &Cluster{}
	for i := range size {
		if err := c.grow(ctx, program, dir, "node"+strconv.Itoa(i)); err != nil {
			c.Stop()
			return nil, err
		}
	}
	if err := c.AwaitHealth(ctx); err != nil {
		c.Stop()
		return nil, err
	}
	return c, nil
}

func (c *Cluster) grow(ctx context.Context, program Program, dir, name string) error {
	node, port, err := newServer(program, filepath.Join(dir, name), filepath.Join(dir, "plugins"))
	if err != nil {
		return err
	}
	data := filepath.Join(node.Dir, "raft")
	config := fmt.Sprintf(raftNode, address(port), address(port+1), data, name)
	if err := errors.Join(os.Mkdir(data, 0o700), node.configure(config)); err != nil {
		return err
	}
	if err := node.launch(ctx, node.answers); err != nil {
		return err
	}
	c.Nodes = append(c.Nodes, node)

	if first := c.Nodes[0]; node != first {
		node.Token = first.Token
		err = node.await(ctx, func(ctx context.Context) error {
			_, err := node.Client().Sys().RaftJoinWithContext(ctx, &api.RaftJoinRequest{LeaderAPIAddr: first.Address})
			return err
		})
	} else {
		var made *api.InitResponse
		made, err = node.Client().Sys().InitWithContext(ctx, &api.InitRequest{SecretShares: 1, SecretThreshold: 1})
		if err == nil {
			node.Token = made.RootToken
			c.unsealKey = made.Keys[0]
		}
	}
	if err == nil {
		err = c.Unseal(ctx, node)
	}
	if err == nil {
		_, err = c.Leader(ctx)
	}
	return err
}

func (s *Server) answers(ctx context.Context) error {
	_, err := s.Client().Sys().SealStatusWithContext(ctx)
	return err
}

// Unseal unseals a node.
func (c *Cluster) Unseal(ctx context.Context, node *Server) error {
	sys := node.Client().Sys()
	if _, err := sys.UnsealWithContext(ctx, c.unsealKey); err != nil {
		return err
	}
	return node.await(ctx, func(ctx context.Context) error {
		status, err := sys.SealStatusWithContext(ctx)
		if err == nil && status.Sealed {
			return errors.New("it is sealed")
		}
		return err
	})
}

// TakeKeysOf goes on with another cluster's unseal key and root token, as is needed once its snapshot is restored.
func (c *Cluster) TakeKeysOf(other *Cluster) {
	c.unsealKey = other.unsealKey
	for _, node := range c.Nodes {
		node.Token = other.Nodes[0].Token
	}
}

// Revive starts and unseals a node that has ended.
func (c *Cluster) Revive(ctx context.Context, node *Server) error {
	if err := node.launch(ctx, node.answers); err != nil {
		return err
	}
	return c.Unseal(ctx, node)
}

// Leader waits until a node is active and serves requests, and returns it.
func (c *Cluster) Leader(ctx context.Context) (leader *Server, err error) {
	err = poll(ctx, nil, func(ctx context.Context) error {
		for _, leader = range c.Nodes {
			sys := leader.Client().Sys()
			if status, err := sys.LeaderWithContext(ctx); err == nil && status.IsSelf {
				_, err := sys.ListMountsWithContext(ctx)
				return err
			}
		}
		return errors.New("no node is the leader")
	})
	return leader, err
}

// AwaitHealth waits until every node is a healthy voter.
func (c *Cluster) AwaitHealth(ctx context.Context) error {
	return poll(ctx, nil, func(ctx context.Context) error {
		leader, err := c.Leader(ctx)
		if err != nil {
			return err
		}
		state, err := leader.Client().Sys().RaftAutopilotStateWithContext(ctx)
		if err == nil && (state == nil || !state.Healthy || len(state.Voters) < len(c.Nodes)) {
			return errors.New("not every node is a healthy voter")
		}
		return err
	})
}

// Stop ends all nodes.
func (c *Cluster) Stop() {
	for _, node := range c.Nodes {
		node.Crash()
	}
}
