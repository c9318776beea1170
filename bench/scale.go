package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/hashicorp/vault/api"
)

const samples = 2000

// scale runs a server for each size, and takes turns among them.
func (l *lab) scale(ctx context.Context) error {
	sizes := []int{100, 10_000, 100_000}
	rigs := make([]*rig, len(sizes))
	for i, size := range sizes {
		r, err := l.startRig(ctx)
		if err != nil {
			return err
		}
		defer r.server.Crash()
		if err := repeat(ctx, size, r.issueOne); err != nil {
			return err
		}
		rigs[i] = r
	}

	costs := make([][3][]time.Duration, len(sizes))
	for range samples {
		for i, r := range rigs {
			var secret *api.Secret
			for step, do := range []work{
				func(ctx context.Context) (err error) {
					secret, err = r.issue(ctx)
					return err
				},
				func(ctx context.Context) error { return r.revoke(ctx, secret) },
				func(ctx context.Context) error {
					_, err := r.status(ctx, "version")
					return err
				},
			} {
				took, err := timed(ctx, do)
				if err != nil {
					return err
				}
				costs[i][step] = append(costs[i][step], took)
			}
		}
	}
	printHead("Live tokens", "Issue", "Revoke", "`status`")
	for i, size := range sizes {
		fmt.Printf("| %d |", size)
		for step, took := range costs[i] {
			ratio := float64(median(took)) / float64(median(costs[0][step]))
			fmt.Printf(" %.2f ms (%.2f×) |", milliseconds(median(took)), ratio)
		}
		fmt.Println()
	}

	fmt.Println()
	printHead("Live tokens", "`tidy`", "Peak memory", "Reload",
		"First revoke", "First issue", "Next issue", "Ledger loaded", "Peak memory after")
	for i, r := range rigs {
		if err := r.tidyAndRestart(ctx, sizes[i]); err != nil {
			return err
		}
	}
	return nil
}

func (r *rig) tidyAndRestart(ctx context.Context, size int) error {
	tidy, tidyErr := timed(ctx, r.tidyFindsNothing)
	before, memoryErr := r.memory()
	held, issueErr := r.issue(ctx)
	if err := errors.Join(tidyErr, memoryErr, issueErr); err != nil {
		return err
	}

	started := time.Now()
	reload, reloadErr := timed(ctx, r.reload)
	revoke, revokeErr := timed(ctx, func(ctx context.Context) error { return r.revoke(ctx, held) })
	first, firstErr := timed(ctx, r.issueOne) // It is read back, from a listing of the whole account.
	next, nextErr := timed(ctx, r.issueOne)
	loadErr := r.await(ctx, "ledger_loaded", "true")
	loaded := time.Since(started)
	countErr := r.await(ctx, "live_tokens", strconv.Itoa(size+2))
	tidyErr = r.tidyFindsNothing(ctx)
	after, memoryErr := r.memory()
	fmt.Printf("| %d | %.0f ms | %d MB | %.0f ms | %.0f ms | %.0f ms | %.0f ms | %.1f s | %d MB |\n",
		size, milliseconds(tidy), before.peak, milliseconds(reload),
		milliseconds(revoke), milliseconds(first), milliseconds(next), loaded.Seconds(), after.peak)
	return errors.Join(reloadErr, revokeErr, firstErr, nextErr, loadErr, countErr, tidyErr, memoryErr)
}

func (r *rig) tidyFindsNothing(ctx context.Context) error {
	report, err := r.client.Logical().WriteWithContext(ctx, r.path+"/tidy", map[string]any{"safety_buffer": 0})
	if err == nil && fmt.Sprint(report.Data["orphaned"], report.Data["gone"], report.Data["changed"]) != "[] [] []" {
		return fmt.Errorf("tidy found something: %v", report.Data)
	}
	return err
}

// await waits until a field of status has a value.
func (r *rig) await(ctx context.Context, field, want string) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	for ; ; time.Sleep(50 * time.Millisecond) {
		if got, err := r.status(ctx, field); err != nil {
			return fmt.Errorf("waiting for %s to be %s: %w", field, want, err)
		} else if got == want {
			return nil
		}
	}
}
