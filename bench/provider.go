package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// provider measures a mount that serves many accounts.
func (l *lab) provider(ctx context.Context) error {
	fmt.Println("| Accounts | First tokens, 32 clients | Unchecked | `tidy` | Runs of `tidy` | Memory before | Peak memory |\n|---|---|---|---|---|---|---|")
	for _, accounts := range []int{500, 5000} {
		if err := l.inRig(ctx, func(r *rig) error { return r.serveAccounts(ctx, accounts) }); err != nil {
			return err
		}
	}
	fmt.Println("\n| Writes, ten at a time | Time |\n|---|---|")
	return errors.Join(
		l.inRig(ctx, func(r *rig) error { return r.writeRoles(ctx) }),
		l.inRig(ctx, func(r *rig) error { return r.takeOver(ctx, "") }),
		l.inRig(ctx, func(r *rig) error { return r.takeOver(ctx, "P1Y") }),
	)
}

func (l *lab) inRig(ctx context.Context, measure func(*rig) error) error {
	r, err := l.startRig(ctx)
	if err != nil {
		return err
	}
	defer r.server.Crash()
	r.sim.SetLatency(upstreamDelay)
	return measure(r)
}

func numbered(n int, name func(int) string) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = name(i)
	}
	return names
}

func (r *rig) serveAccounts(ctx context.Context, n int) error {
	ids := numbered(n, func(int) string { return r.sim.AddSubaccount() })
	_, roleErr := r.write(ctx, "roles/reader", map[string]any{"allowed_account_ids": "*"})
	before, memoryErr := r.memory()
	first, issueErr := each(ctx, 32, ids, func(ctx context.Context, id string) error {
		_, err := r.issueAt(ctx, "creds/reader/"+id)
		return err
	})
	unchecked, statusErr := r.status(ctx, "unchecked_tokens")
	if err := errors.Join(roleErr, memoryErr, issueErr, statusErr); err != nil {
		return err
	}

	started, runs, compared := time.Now(), 0, 0
	for after, more := "", true; more; runs++ {
		report, err := r.write(ctx, "tidy", map[string]any{"safety_buffer": 0, "after": after})
		if err != nil {
			return err
		}
		accounts, _ := report.Data["accounts"].([]any)
		after, compared = fmt.Sprint(report.Data["resume_after"]), compared+len(accounts)
		if more = report.Data["verdict"] != "clean"; more && (after == "" || report.Data["verdict"] != "incomplete") {
			return fmt.Errorf("tidy says %v", report.Data["summary"])
		}
	}
	tidy := time.Since(started)
	if compared <= n {
		return fmt.Errorf("tidy compared only %d accounts", compared)
	}
	used, err := r.memory()
	fmt.Printf("| %d | %.1f s | %s | %.1f s | %d | %d MB | %d MB |\n", n, first.Seconds(), unchecked, tidy.Seconds(), runs, before.now, used.peak)
	return err
}

func (r *rig) writeRoles(ctx context.Context) error {
	took, err := each(ctx, 10, numbered(300, strconv.Itoa), func(ctx context.Context, name string) error {
		_, err := r.write(ctx, "roles/"+name, map[string]any{"acl": "Audit", "lifetime": "8h"})
		return err
	})
	fmt.Printf("| 300 roles | %.1f s |\n", took.Seconds())
	return err
}

func (r *rig) takeOver(ctx context.Context, lifetime string) error {
	names := numbered(100, func(i int) string {
		return r.sim.AddToken(keepitsim.Token{Name: strconv.Itoa(i), Lifetime: lifetime}).Name
	})
	took, err := each(ctx, 10, names, func(ctx context.Context, name string) error {
		_, err := r.write(ctx, "static-roles/"+name, map[string]any{"username": name, "rotation_period": "30d"})
		return err
	})
	fmt.Printf("| 100 take-overs, lifetime %s | %.1f s |\n", cmp.Or(lifetime, "none"), took.Seconds())
	return err
}
