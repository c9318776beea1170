// Package check is the plugin's check command. It runs the self-test without a
// Vault server, on a mount whose storage is in memory. It never changes the root
// credential, and what it prints can be sent on as it is.
package check

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"sync"

	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
)

// The command's exit statuses.
const (
	ExitUsable      = 0
	ExitUnusable    = 1
	ExitCouldNotRun = 2
)

// Command is one run of check.
type Command struct {
	// Factory makes the engine, as it does for a server.
	Factory logical.Factory
	Stdin   io.Reader
	// Stdout gets the report alone. Stderr gets the plan, the progress, errors, and the names of tokens that are left.
	Stdout io.Writer
	Stderr io.Writer
}

// Run runs the command with the arguments that follow "check", and returns its
// exit status. When ctx ends, it stops the checks and deletes their tokens.
func (c Command) Run(ctx context.Context, args []string) int {
	c.Stderr = &lockedWriter{out: c.Stderr}
	opts, err := parseOptions(args)
	if errors.Is(err, flag.ErrHelp) {
		write(c.Stdout, Usage)
		return ExitUsable
	}
	if err != nil {
		write(c.Stderr, fmt.Sprintf("check: %s\n\n%s", err, Usage))
		return ExitCouldNotRun
	}
	status, err := c.run(ctx, opts)
	if err != nil {
		if ctx.Err() != nil {
			err = errors.New("it was interrupted")
		}
		// An error stays on one line, so that a log or a script that keeps the last line has all of it.
		write(c.Stderr, "check could not run: "+err.Error()+"\n")
		return ExitCouldNotRun
	}
	return status
}

func (c Command) run(ctx context.Context, opts options) (status int, _ error) {
	config, err := readConfig(ctx, opts.file, c.Stdin)
	if err != nil {
		return 0, err
	}
	write(c.Stderr, plan(opts, config))

	engine, err := newMount(ctx, c.Factory)
	if err != nil {
		return 0, err
	}
	defer engine.close(ctx)
	if _, err := engine.write(ctx, "config", config.fields); err != nil {
		return 0, shareable(err, config, opts)
	}

	stop := context.AfterFunc(ctx, func() { write(c.Stderr, "\nDeleting the throwaway tokens.\n") })
	defer stop()
	report, resp, err := c.selftest(ctx, engine, opts)
	left := engine.deleteLeftTokens(context.WithoutCancel(ctx))
	defer write(c.Stderr, describeLeft(left))
	if err := cmp.Or(ctx.Err(), err); err != nil {
		return 0, shareable(err, config, opts)
	}

	if opts.json {
		return statusOf(report), writeJSON(c.Stdout, resp)
	}
	_, err = io.WriteString(c.Stdout, describe(report, resp, opts))
	return statusOf(report), err
}

// selftest runs the mount's self-test, and prints a dot for each check that ends.
func (c Command) selftest(
	ctx context.Context, engine *mount, opts options,
) (report *selftest.Report, resp *logical.Response, err error) {
	observer := selftest.Observer{
		Checked: func() {
			if ctx.Err() == nil {
				write(c.Stderr, ".")
			}
		},
		Finished: func(r *selftest.Report) { report = r },
	}
	write(c.Stderr, fmt.Sprintf("Running %d checks ", len(opts.checks())))
	resp, err = engine.write(selftest.WithObserver(ctx, observer), "selftest", map[string]any{
		"acl":        opts.acl,
		"account_id": opts.account,
		"read_only":  opts.readOnly,
	})
	write(c.Stderr, "\n\n")
	return report, resp, err
}

func statusOf(report *selftest.Report) int {
	switch {
	case report.Inconclusive:
		return ExitCouldNotRun
	case report.Outcome == selftest.Unusable:
		return ExitUnusable
	}
	return ExitUsable
}

// write ignores a failure, as tokens must be deleted even if nobody reads the output any more.
func write(to io.Writer, text string) { _, _ = io.WriteString(to, text) }

// lockedWriter lets checks that run side by side report their progress.
type lockedWriter struct {
	mu  sync.Mutex
	out io.Writer
}

func (w *lockedWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.out.Write(p)
}
