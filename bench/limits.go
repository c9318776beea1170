package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
	"vault-plugin-secrets-keepit/internal/dev/pluginhost"
)

const memoryCapMiB = 256

// excess is a request that goes past a limit, or whose reply from Keepit does.
type excess struct {
	name, path string
	fields     map[string]any
	// If start is set, Keepit sends it and then piece without end, with %d as a counter.
	start, piece string
	cause        string
}

func excesses() []excess {
	huge := strings.Repeat("1", 4<<20)
	role := func(field string, value any) map[string]any { return map[string]any{"acl": "Audit", field: value} }
	return []excess{
		{name: "A role name of 4 MiB", path: "roles/" + huge, cause: "at most 128"},
		{name: "A username of 4 MiB", path: "config", fields: map[string]any{"username": huge}, cause: "at most 128"},
		{name: "A password of 4 MiB", path: "config", fields: map[string]any{"password": huge}, cause: "at most 1024"},
		{name: "A ca_cert of 4 MiB", path: "config", fields: map[string]any{"ca_cert": huge}, cause: "at most 1048576"},
		{name: "A descr of 4 MiB", path: "creds/reader", fields: map[string]any{"descr": huge}, cause: "at most 255"},
		{name: "A period of 4 MiB", path: "roles/r", fields: role("lifetime", huge), cause: "lifetime"},
		{
			name:   "A million acls",
			path:   "roles/r",
			fields: role("allowed_acls", strings.Repeat("a,", 1e6)),
			cause:  "at most 100",
		},
		{name: "A template of 4 MiB", path: "roles/r", fields: role("descr", huge), cause: "4096"},
		{
			name:   "A template that loops",
			path:   "roles/r",
			fields: role("descr", "{{range 99999999999}}{{end}}"),
			cause:  "descr",
		},
		{
			name:   "A template that grows",
			path:   "roles/r",
			fields: role("descr", `{{"a"`+strings.Repeat(`|replace "a" "aaaaaaaaaa"`, 30)+"}}"),
			cause:  "descr",
		},
		{
			name:  "An endless reply",
			path:  "creds/reader",
			start: "<credentials><aname>",
			piece: "%d",
			cause: "over 1 MiB",
		},
		{
			name:  "An endless listing of large tokens",
			path:  "tidy",
			start: "<tokens>",
			piece: "<token><aname>%d</aname><descr>" + huge[:8000] + "</descr></token>",
			cause: "over 256 MiB",
		},
		{
			name:  "An endless listing of small tokens",
			path:  "tidy",
			start: "<tokens>",
			piece: "<token><aname>%d</aname></token>",
			cause: "over 500000 tokens",
		},
	}
}

// limits sends each excess to a plugin process that may not grow past memoryCapMiB.
func (l *lab) limits(ctx context.Context) error {
	capped := filepath.Join(l.dir, "capped")
	script := fmt.Sprintf("#!/bin/sh\nulimit -d %d && exec '%s'\n", memoryCapMiB<<10, l.plugin)
	if err := os.WriteFile(capped, []byte(script), 0o700); err != nil { //nolint:gosec // It is a program.
		return err
	}
	printHead("Input", "Refused in", "Peak memory")
	for _, e := range excesses() {
		if err := l.refuse(ctx, capped, e); err != nil {
			return fmt.Errorf("%s: %w", e.name, err)
		}
	}
	return nil
}

func (l *lab) refuse(ctx context.Context, capped string, e excess) error {
	sim := keepitsim.New(keepitsim.Options{})
	var endless atomic.Bool
	keepit, err := sim.ServeThrough(keepitsim.AnyPort, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if !endless.Load() {
			sim.ServeHTTP(w, req)
			return
		}
		_, err := io.WriteString(w, e.start)
		for i := 0; err == nil; i++ {
			_, err = fmt.Fprintf(w, e.piece, i)
		}
	}))
	if err != nil {
		return err
	}
	defer keepit.Close()
	process, err := pluginhost.Start(capped, hclog.NewNullLogger())
	if err != nil {
		return err
	}
	defer process.Stop()
	mount, err := process.Mount(ctx, &logical.InmemStorage{})
	if err != nil {
		return err
	}
	_, configErr := mount.Write(ctx, "config", keepit.EngineConfig(sim.Root()).Fields())
	_, roleErr := mount.Write(ctx, "roles/reader", map[string]any{"acl": "Audit"})
	if err := errors.Join(configErr, roleErr); err != nil {
		return err
	}

	endless.Store(e.start != "")
	took, refusal := timed(ctx, func(ctx context.Context) error {
		_, err := mount.Write(ctx, e.path, e.fields)
		return err
	})
	if refusal == nil || !strings.Contains(refusal.Error(), e.cause) || len(refusal.Error()) > 1000 {
		return fmt.Errorf("it should be refused briefly with %q, and the answer is %.1000s",
			e.cause, fmt.Sprint(refusal))
	}
	used, err := memoryOf(l.plugin)
	fmt.Printf("| %s | %.0f ms | %d MB |\n", e.name, milliseconds(took), used.peak)
	return err
}
