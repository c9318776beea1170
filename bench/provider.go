package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/hashicorp/vault/api"

	"vault-plugin-secrets-keepit/internal/dev/keepitsim"
)

// provider measures a mount that serves many accounts.
func (l *lab) provider(ctx context.Context) error {
	printHead("Accounts", "Broken", "First tokens, 32 clients", "Unchecked", "`tidy` (runs)",
		"`unmanaged` (runs)", "Peak memory")
	for _, row := range [][2]int{{500, 0}, {500, 10}, {5000, 0}} {
		if err := l.inRig(ctx, func(r *rig) error { return r.serveAccounts(ctx, row[0], row[1]) }); err != nil {
			return err
		}
	}
	fmt.Println()
	printHead("Job", "Time")
	return errors.Join(
		l.inRig(ctx, func(r *rig) error { return r.writeRoles(ctx) }),
		l.inRig(ctx, func(r *rig) error { return r.takeOver(ctx, "") }),
		l.inRig(ctx, func(r *rig) error { return r.takeOver(ctx, "P1Y") }),
		l.inRig(ctx, func(r *rig) error { return r.freePlace(ctx) }),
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

// serveAccounts has the broken accounts answer 502 to every call.
func (r *rig) serveAccounts(ctx context.Context, n, broken int) error {
	ids := numbered(n, func(int) string { return r.sim.AddSubaccount() })
	if _, err := r.write(ctx, "roles/reader", map[string]any{"allowed_account_ids": "*"}); err != nil {
		return err
	}
	for _, id := range ids[:broken] {
		r.sim.BreakAccount(id, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusBadGateway})
	}
	first, err := each(ctx, 32, ids, func(ctx context.Context, id string) error {
		r.sim.AddToken(keepitsim.Token{Account: id})
		if _, err := r.issueAt(ctx, "creds/reader/"+id); (err != nil) != slices.Contains(ids[:broken], id) {
			return fmt.Errorf("account %s: %w", id, cmp.Or(err, errors.New("it is broken, and gave a token")))
		}
		return nil
	})
	unchecked, statusErr := r.status(ctx, "unchecked_tokens")
	// The browser session and the mount's own account come on top.
	tidy, tidyErr := untilDone(n-broken+1, "accounts", func(after string) (*api.Secret, error) {
		return r.write(ctx, "tidy", map[string]any{"safety_buffer": 0, "after": after})
	})
	// A reload has it walk the accounts again.
	reloadErr := r.reload(ctx)
	unmanaged, listErr := untilDone(n-broken+1, "keys", func(after string) (*api.Secret, error) {
		query := url.Values{"list": {"true"}, "all_accounts": {"true"}, "after": {after}}
		return r.client.Logical().ReadWithDataWithContext(ctx, r.path+"/unmanaged", query)
	})
	used, memoryErr := r.memory()
	fmt.Printf("| %d | %d | %.1f s | %s | %s | %s | %d MB |\n",
		n, broken, first.Seconds(), unchecked, tidy, unmanaged, used.peak)
	return errors.Join(err, statusErr, tidyErr, reloadErr, listErr, memoryErr)
}

// untilDone follows resume_after, and requires the replies to have want items in a field.
// It returns the time and the runs.
func untilDone(want int, field string, ask func(after string) (*api.Secret, error)) (string, error) {
	started := time.Now()
	runs := 0
	got := 0
	for after := ""; runs == 0 || after != ""; runs++ {
		reply, err := ask(after)
		if reply == nil || err != nil {
			return "", cmp.Or(err, errors.New("there is no reply"))
		}
		items, _ := reply.Data[field].([]any)
		after = fmt.Sprint(reply.Data["resume_after"])
		got += len(items)
	}
	if got != want {
		return "", fmt.Errorf("the replies have %d %s, and not %d", got, field, want)
	}
	return fmt.Sprintf("%.1f s (%d)", time.Since(started).Seconds(), runs), nil
}

// freePlace fills a role with a create whose outcome is unknown, and times the next token from the outage's end.
func (r *rig) freePlace(ctx context.Context) error {
	if _, err := r.write(ctx, "roles/reader", map[string]any{"max_tokens": 1}); err != nil {
		return err
	}
	r.sim.FailNext(keepitsim.OpCreate, keepitsim.Fault{Kind: keepitsim.Status, Status: http.StatusGatewayTimeout})
	if r.issueOne(ctx) == nil {
		return errors.New("the outage failed no request")
	}
	for started := time.Now(); time.Since(started) < time.Minute; time.Sleep(100 * time.Millisecond) {
		if r.issueOne(ctx) == nil {
			fmt.Printf("| A place under `max_tokens`, after an outage | %.1f s |\n", time.Since(started).Seconds())
			return nil
		}
	}
	return errors.New("the place was not free within a minute")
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
