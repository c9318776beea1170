package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

const upstreamDelay = 50 * time.Millisecond

type storm struct {
	clients int
	delay   time.Duration
}

const stormHead = "| Clients | Upstream | Baseline, reads/s | Engine, reads/s | Ratio (range) | Connections | Peak memory |\n|---|---|---|---|---|---|---|"

func (l *lab) storm(ctx context.Context) error {
	fmt.Println(stormHead)
	for _, s := range []storm{{1, upstreamDelay}, {64, upstreamDelay}, {32, 0}} {
		server, err := l.startDev(ctx)
		if err != nil {
			return err
		}
		err = l.takeTurns(ctx, server, s)
		if server.Crash(); err != nil {
			return err
		}
	}
	return nil
}

func (l *lab) stormOnRaft(ctx context.Context) error {
	for _, size := range []int{1, 3} {
		dir, err := os.MkdirTemp(l.dir, "")
		if err != nil {
			return err
		}
		cluster, err := vaultserver.StartCluster(ctx, l.program, dir, size)
		if err != nil {
			return err
		}
		fmt.Printf("Nodes: %d\n\n%s\n", size, stormHead)
		leader, err := cluster.Leader(ctx)
		if err == nil {
			err = l.takeTurns(ctx, leader, storm{64, upstreamDelay})
		}
		if cluster.Stop(); err != nil {
			return err
		}
		fmt.Println()
	}
	return nil
}

// takeTurns has the two engines take turns in one server, each going first in
// every second round. Round 0 warms both up, and is not counted.
func (l *lab) takeTurns(ctx context.Context, server *vaultserver.Server, s storm) (err error) {
	const baseline, engine = 0, 1
	var rigs [2]*rig
	for i, binary := range []string{l.baseline, l.plugin} {
		if rigs[i], err = l.mount(ctx, server, binary); err != nil {
			return err
		}
		rigs[i].sim.SetLatency(s.delay)
	}
	// Writing config tries it on a connection of its own, and closes that.
	trial := rigs[engine].sim.Connections() - 1

	var rates [2][]float64
	var ratios []float64
	for round := 0; round <= l.turns; round++ {
		var got [2]float64
		for _, i := range []int{round % 2, 1 - round%2} {
			if got[i], err = rate(ctx, s.clients, l.turn, rigs[i].issueOne); err != nil {
				return err
			}
		}
		if round > 0 {
			rates[baseline], rates[engine] = append(rates[baseline], got[baseline]), append(rates[engine], got[engine])
			ratios = append(ratios, got[engine]/got[baseline])
		}
	}
	used, err := rigs[engine].memory()
	fmt.Printf("| %d | %s | %.1f | %.1f | %.3f (%.2f to %.2f) | %d | %d MB |\n", s.clients, s.delay, median(rates[baseline]), median(rates[engine]),
		median(ratios), slices.Min(ratios), slices.Max(ratios), rigs[engine].sim.Connections()-trial, used.peak)
	return err
}
