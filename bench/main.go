// Command bench measures the plugin in a real server against the simulator, and
// prints Markdown tables. docs/performance.md has the method and the figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/gobuild"
	"vault-plugin-secrets-keepit/internal/dev/interrupt"
	"vault-plugin-secrets-keepit/internal/dev/vaultserver"
)

// lab is what all benchmarks share.
type lab struct {
	program          vaultserver.Program
	dir              string
	plugin, baseline string
	turns            int
	turn             time.Duration
}

var benchmarks = map[string]func(*lab, context.Context) error{
	"storm": (*lab).storm, "raft": (*lab).stormOnRaft, "scale": (*lab).scale, "burst": (*lab).burst, "cycles": (*lab).cycles, "limits": (*lab).limits,
}

func main() {
	l := &lab{}
	flag.IntVar(&l.turns, "turns", 9, "how many turns each engine takes in a storm")
	flag.DurationVar(&l.turn, "turn", 3*time.Second, "how long a turn lasts")
	flag.Parse()
	names := flag.Args()
	if len(names) == 0 {
		names = []string{"storm", "raft", "scale", "burst", "cycles", "limits"}
	}
	if err := l.run(names); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (l *lab) run(names []string) error {
	ctx, stop := interrupt.Context()
	defer stop()
	if l.turns < 1 || slices.ContainsFunc(names, func(name string) bool { return benchmarks[name] == nil }) {
		return errors.New("give at least one turn, and any of storm, raft, scale, burst, cycles and limits")
	}
	programs, err := vaultserver.Find()
	if err != nil {
		return err
	}
	if len(programs) == 0 || runtime.GOOS != "linux" {
		return fmt.Errorf("this needs Linux and a real server.\n%s", vaultserver.HowToGetOne)
	}
	l.program = programs[0]
	if l.dir, err = os.MkdirTemp("", "keepit-bench-"); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(l.dir) }()
	if l.plugin, err = (gobuild.Target{}).Into(l.dir); err != nil {
		return err
	}
	if l.baseline, err = (gobuild.Target{Package: "bench/baseline"}).Into(l.dir); err != nil {
		return err
	}

	fmt.Printf("%s, %s, %d cores\n", l.program, runtime.Version(), runtime.NumCPU())
	for _, name := range names {
		fmt.Printf("\n## %s\n\n", name)
		if err := benchmarks[name](l, ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
