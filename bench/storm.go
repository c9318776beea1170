package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const (
	upstreamDelay = 50 * time.Millisecond
	slowDelay     = 200 * time.Millisecond
	mostClients   = 256
)

type storm struct {
	http2   bool
	clients int
	delay   time.Duration
}

var storms = []storm{
	{http2: false, clients: 1, delay: upstreamDelay},
	{http2: false, clients: 64, delay: upstreamDelay},
	{http2: false, clients: mostClients, delay: slowDelay},
	{http2: false, clients: 32, delay: 0},
	{http2: true, clients: 64, delay: upstreamDelay},
	{http2: true, clients: mostClients, delay: slowDelay},
	{http2: true, clients: 32, delay: 0},
}

func printStormHead() {
	printHead("Upstream", "Clients, delay", "Contender", "Reads/s (range)", "Ratio (range)", "p99",
		"CPU a read: plugin, server, rest", "Connections", "Peak memory")
}

func (l *lab) wants(row int) bool {
	return l.rows == "" || strings.Contains(l.rows, strconv.Itoa(row+1))
}

func (l *lab) storm(ctx context.Context) error {
	printStormHead()
	for i, s := range storms {
		if !l.wants(i) {
			continue
		}
		server, err := l.startDev(ctx)
		if err != nil {
			return err
		}
		err = l.takeTurns(ctx, server, s)
		server.Crash()
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *lab) stormOnRaft(ctx context.Context) error {
	for i, row := range []struct {
		nodes int
		http2 bool
	}{{nodes: 1, http2: true}, {nodes: 1}, {nodes: 3}} {
		if !l.wants(i) {
			continue
		}
		dir, err := os.MkdirTemp(l.dir, "")
		if err != nil {
			return err
		}
		cluster, err := vaultserver.StartCluster(ctx, l.program, dir, row.nodes)
		if err != nil {
			return err
		}
		fmt.Printf("Nodes: %d\n\n", row.nodes)
		printStormHead()
		leader, err := cluster.Leader(ctx)
		if err == nil {
			err = l.takeTurns(ctx, leader, storm{http2: row.http2, clients: 64, delay: upstreamDelay})
		}
		cluster.Stop()
		if err != nil {
			return err
		}
		fmt.Println()
	}
	return nil
}

// contender is one engine in a storm, with what it did in each round.
type contender struct {
	name string
	*rig
	turns []turn
	cpu   cpuTimes
}

// compete takes one turn. The first warms the engine up, and is not counted.
func (c *contender) compete(ctx context.Context, clients int, span time.Duration, counted bool) error {
	// The leases of earlier turns make the server's collections long and rare.
	// Left alone, they can fall into the same contender's turn round after round.
	if err := c.collectGarbage(ctx); err != nil {
		return err
	}
	before, beforeErr := c.cpuTimes()
	got, err := takeTurn(ctx, clients, span, c.issueOne)
	after, afterErr := c.cpuTimes()
	if counted {
		c.turns = append(c.turns, got)
		for i := range c.cpu {
			c.cpu[i] += after[i] - before[i]
		}
	}
	return cmp.Or(err, beforeErr, afterErr)
}

// contenders returns the yardstick first: the peer if there is one, and otherwise the baseline.
func (l *lab) contenders(ctx context.Context, server *vaultserver.Server, s storm) (all []*contender, err error) {
	if l.peer != "" {
		r, err := l.mountPeer(ctx, server, s)
		if err != nil {
			return nil, err
		}
		all = append(all, &contender{name: "peer", rig: r})
	}
	for _, binary := range slices.Concat([]string{l.baseline}, l.previous, []string{l.plugin}) {
		r, err := l.mount(ctx, server, binary, s.http2)
		if err != nil {
			return nil, err
		}
		r.sim.SetLatency(s.delay)
		all = append(all, &contender{name: r.path, rig: r})
	}
	return all, nil
}

// takeTurns has the engines take turns in one server, with another going first
// in each round.
func (l *lab) takeTurns(ctx context.Context, server *vaultserver.Server, s storm) error {
	ctx, closeUpstreams := context.WithCancel(ctx)
	defer closeUpstreams()
	all, err := l.contenders(ctx, server, s)
	if err != nil {
		return err
	}
	for round := 0; round <= l.turns; round++ {
		for i := range all {
			c := all[(round+i)%len(all)]
			if err := c.compete(ctx, s.clients, l.turn, round > 0); err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	for _, c := range all {
		if err := c.report(s, all[0]); err != nil {
			return err
		}
	}
	return nil
}

func (c *contender) report(s storm, yardstick *contender) error {
	var rates, ratios []float64
	var latencies []time.Duration
	for round, t := range c.turns {
		rates = append(rates, t.perSecond)
		ratios = append(ratios, t.perSecond/yardstick.turns[round].perSecond)
		latencies = append(latencies, t.latencies...)
	}
	used, err := c.memory()
	perRead := 1e6 / float64(len(latencies))
	fmt.Printf("| %s | %d, %s | %s | %.0f (%.0f to %.0f) | %.2f (%.2f to %.2f) | "+
		"%.0f ms | %.0f, %.0f, %.0f µs | %d | %d MB |\n",
		map[bool]string{false: "HTTP/1.1", true: "HTTP/2"}[s.http2], s.clients, s.delay, c.name,
		median(rates), slices.Min(rates), slices.Max(rates), median(ratios), slices.Min(ratios), slices.Max(ratios),
		milliseconds(percentile99(latencies)), c.cpu[0]*perRead, c.cpu[1]*perRead, c.cpu[2]*perRead,
		c.sim.Connections(), used.peak)
	return err
}
