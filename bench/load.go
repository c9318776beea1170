package main

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

type work func(context.Context) error

// together has clients repeat do while more says so.
func together(ctx context.Context, clients int, more func() bool, do work) error {
	group, ctx := errgroup.WithContext(ctx)
	for range clients {
		group.Go(func() error {
			for more() {
				if err := do(ctx); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// repeat does something n times, as fast as it can be done.
func repeat(ctx context.Context, n int, do work) error {
	var begun atomic.Int64
	return together(ctx, 32, func() bool { return begun.Add(1) <= int64(n) }, do)
}

// each works through items with some clients at a time.
func each[T any](
	ctx context.Context, clients int, items []T, do func(context.Context, T) error,
) (time.Duration, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(clients)
	started := time.Now()
	for _, item := range items {
		group.Go(func() error { return do(ctx, item) })
	}
	err := group.Wait()
	return time.Since(started), err
}

// turn is what one engine did in one turn.
type turn struct {
	perSecond float64
	latencies []time.Duration
}

// takeTurn has the clients repeat something for span.
func takeTurn(ctx context.Context, clients int, span time.Duration, do work) (t turn, err error) {
	var mu sync.Mutex

	started := time.Now()
	err = together(ctx, clients, func() bool { return time.Since(started) < span }, func(ctx context.Context) error {
		took, err := timed(ctx, do)
		mu.Lock()
		defer mu.Unlock()
		t.latencies = append(t.latencies, took)

		return err
	})
	t.perSecond = float64(len(t.latencies)) / time.Since(started).Seconds()
	return t, err
}

func timed(ctx context.Context, do work) (time.Duration, error) {
	started := time.Now()
	err := do(ctx)
	return time.Since(started), err
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

func percentile99(values []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(values))[len(values)*99/100]
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
