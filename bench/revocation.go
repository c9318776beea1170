package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/hashicorp/vault/api"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// burst revokes all leases at once, half of whose tokens are gone at Keepit.
func (l *lab) burst(ctx context.Context) error {
	printHead("Leases", "Time", "Listings", "Failures", "Tokens left")
	for _, leases := range []int{1000, 10_000} {
		r, err := l.startRig(ctx)
		if err != nil {
			return err
		}
		err = r.revokeAll(ctx, leases)
		r.server.Crash()
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *rig) leased() (names []string) {
	for _, token := range r.sim.Tokens() {
		if strings.HasPrefix(token.Descr, "vault:") {
			names = append(names, token.Name)
		}
	}
	return names
}

func (r *rig) revokeAll(ctx context.Context, leases int) error {
	if err := repeat(ctx, leases, r.issueOne); err != nil {
		return err
	}
	// Keepit's word that a token is gone is believed only once it is a minute old.
	time.Sleep(time.Minute)
	for _, name := range r.leased()[:leases/2] {
		r.sim.RemoveToken(name)
	}
	r.sim.SetLatency(upstreamDelay)
	listings := r.sim.Calls(keepitsim.OpList)
	started := time.Now()
	all := &api.RevokeOptions{LeaseID: r.path + "/", Prefix: true}
	if err := r.client.Sys().RevokeWithOptionsWithContext(ctx, all); err != nil {
		return err
	}
	err := errors.Join(r.await(ctx, "live_tokens", "0"), r.await(ctx, "cleanups_owed", "0"))
	took := time.Since(started)
	log, logErr := os.ReadFile(r.server.LogPath())
	fmt.Printf("| %d | %.1f s | %d | %d | %d |\n", leases, took.Seconds(), r.sim.Calls(keepitsim.OpList)-listings,
		bytes.Count(log, []byte("failed to revoke")), len(r.leased()))
	return errors.Join(err, logErr)
}

// cycles watches the plugin's memory over many issues and revocations.
func (l *lab) cycles(ctx context.Context) error {
	const step, steps = 20_000, 5
	r, err := l.startRig(ctx)
	if err != nil {
		return err
	}
	defer r.server.Crash()
	printHead("Cycles", "Memory")
	for i := 1; i <= steps; i++ {
		err := repeat(ctx, step, func(ctx context.Context) error {
			secret, err := r.issue(ctx)
			if err != nil {
				return err
			}
			return r.revoke(ctx, secret)
		})
		used, memoryErr := r.memory()
		if err := errors.Join(err, memoryErr); err != nil {
			return err
		}
		fmt.Printf("| %d | %d MB |\n", i*step, used.now)
	}
	return nil
}
