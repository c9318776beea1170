// Command keepit-simulator serves a simulated Keepit on loopback until it is interrupted.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/interrupt"
	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "keepit-simulator:", err)
		os.Exit(1)
	}
}

func run() error {
	options := keepitsim.Options{Seed: rand.Uint64()} //nolint:gosec // It guards nothing.
	var faults faultRules
	listen := flag.String("listen", keepitsim.AnyPort, "a loopback `address`")
	dir := flag.String("dir", "", "the `folder` for config.json and ca.pem (default: a temporary one)")
	latency := flag.Duration("latency", 0, "how long each call takes")
	http2 := flag.Bool("http2", false, "offer HTTP/2 beside HTTP/1.1")
	flag.Func("switch", "turn on the `switch` of this name; may be repeated:\n"+keepitsim.SwitchHelp(), options.Set)
	faultHelp := fmt.Sprintf("`call:kind[:n]` spoils every nth call; may be repeated\ncalls: %s\nkinds: %s",
		keepitsim.Ops(), keepitsim.FaultKinds())
	flag.Func("fault", faultHelp, faults.add)
	flag.Parse()
	if flag.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; see -help", flag.Arg(0))
	}

	interrupted, stop := interrupt.Context()
	defer stop()
	sim := keepitsim.New(options)
	samples := sim.AddSamples()
	sim.SetLatency(*latency)
	sim.Inject(faults.choose)
	server, err := sim.ServeWith(keepitsim.ServeOptions{Address: *listen, HTTP2: *http2})
	if err != nil {
		return err
	}
	defer server.Close()

	if *dir == "" {
		if *dir, err = os.MkdirTemp("", "keepit-simulator-"); err != nil {
			return err
		}
		defer func() { _ = os.RemoveAll(*dir) }()
	}
	configFile := filepath.Join(*dir, "config.json")
	caFile := filepath.Join(*dir, "ca.pem")
	config, err := json.MarshalIndent(server.EngineConfig(sim.Root()), "", "  ")
	if err != nil {
		return err
	}
	err = errors.Join(
		os.MkdirAll(*dir, 0o700),
		os.WriteFile(caFile, []byte(server.CACert), 0o600),
		os.WriteFile(configFile, config, 0o600),
	)
	if err != nil {
		return err
	}
	fmt.Printf("A simulated Keepit is at %s, with account %s. Ctrl-C ends it.\n\n", server.URL, sim.AccountID())
	fmt.Printf("  vault write keepit/config @%s\n  export CURL_CA_BUNDLE=%s\n\n", configFile, caFile)
	fmt.Printf("It has:\n\n%s", samples)
	<-interrupted.Done()
	return nil
}

type faultRule struct {
	op    keepitsim.Op
	kind  keepitsim.FaultKind
	every int
}

type faultRules []faultRule

func (r *faultRules) add(text string) error {
	op, rest, _ := strings.Cut(strings.ToLower(text), ":")
	kind, nth, hasNth := strings.Cut(rest, ":")
	rule := faultRule{op: keepitsim.Op(op), kind: keepitsim.FaultKind(kind), every: 1}
	if hasNth {
		rule.every, _ = strconv.Atoi(nth) // No number is refused below, as 0.
	}
	known := slices.Contains(keepitsim.Ops(), rule.op) && slices.Contains(keepitsim.FaultKinds(), rule.kind)
	if !known || rule.every < 1 {
		return errors.New("give a call, a kind and perhaps a number from 1, as in create:cut:3")
	}
	*r = append(*r, rule)
	return nil
}

func (r *faultRules) choose(call keepitsim.Call) keepitsim.Fault {
	for _, rule := range *r {
		if rule.op == call.Op && call.N%rule.every == 0 {
			return keepitsim.Fault{Kind: rule.kind, Status: http.StatusServiceUnavailable, Delay: time.Minute}
		}
	}
	return keepitsim.Fault{}
}
