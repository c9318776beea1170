// Command bench measures the plugin in a real server against the simulator, and
// prints Markdown tables. docs/operators/performance.md has the method and the figures.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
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
	// peer may be empty.
	peer     string
	previous []string
	rsa      bool
	rows     string
	turns    int
	turn     time.Duration
}

var benchmarks = map[string]func(*lab, context.Context) error{
	"storm":    (*lab).storm,
	"raft":     (*lab).stormOnRaft,
	"scale":    (*lab).scale,
	"burst":    (*lab).burst,
	"cycles":   (*lab).cycles,
	"limits":   (*lab).limits,
	"provider": (*lab).provider,
	"incident": (*lab).incident,
}

func main() {
	l := &lab{}
	flag.IntVar(&l.turns, "turns", 5, "how many turns each engine takes in a storm")
	flag.DurationVar(&l.turn, "turn", 3*time.Second, "how long a turn lasts")
	flag.StringVar(&l.peer, "peer", "",
		"the binary of vault-plugin-secrets-terraform, to run beside the engine in a storm")
	const previousHelp = "the binary of another version of the engine, to run beside it in a storm; may be repeated"
	flag.Func("previous", previousHelp, func(binary string) error {
		l.previous = append(l.previous, binary)
		return nil
	})
	flag.BoolVar(&l.rsa, "rsa", false,
		"give the upstreams an RSA certificate in place of ECDSA, which makes a new connection dearer")
	flag.StringVar(&l.rows, "rows", "", "the rows of storm or raft to run, such as 2,7; by default all")
	flag.Parse()
	names := flag.Args()
	if len(names) == 0 {
		names = []string{"storm", "raft", "scale", "provider", "incident", "burst", "cycles", "limits"}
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
		return errors.New("give at least one turn, and any of " +
			"storm, raft, scale, provider, incident, burst, cycles and limits")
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

	// Each name runs as a process of its own.
	for i, binary := range l.previous {
		name := fmt.Sprintf("previous-%d-%s", i+1, filepath.Base(binary))
		if l.previous[i], err = l.copyAs(name, binary); err != nil {
			return err
		}
	}
	if err := os.Setenv("SSL_CERT_FILE", l.peerCA()); err != nil {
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

func (l *lab) copyAs(name, binary string) (string, error) {
	content, err := os.ReadFile(binary) //nolint:gosec // The user chose it.
	if err != nil {
		return "", err
	}
	path := filepath.Join(l.dir, name)
	return path, os.WriteFile(path, content, 0o700) //nolint:gosec // It is a program.
}
