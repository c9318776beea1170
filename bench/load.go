package main

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

type work func(context.Context) error

// together has clients repeat do while more says so, and returns how often it was done.
func together(ctx context.Context, clients int, more func() bool, do work) (int64, error) {
	group, ctx := errgroup.WithContext(ctx)
	var done atomic.Int64
	for range clients {
		group.Go(func() error {
			for more() {
				if err := do(ctx); err != nil {
					return err
				}
				done.Add(1)
			}
			return nil
		})
	}
	err := group.Wait()
	return done.Load(), err
}

// repeat does something n times, as fast as it can be done.
func repeat(ctx context.Context, n int, do work) error {
	var begun atomic.Int64
	_, err := together(ctx, 32, func() bool { return begun.Add(1) <= int64(n) }, do)
	return err
}

// rate returns how often a second the clients get something done.
func rate(ctx context.Context, clients int, span time.Duration, do work) (float64, error) {
	started := time.Now()
	done, err := together(ctx, clients, func() bool { return time.Since(started) < span }, do)
	return float64(done) / time.Since(started).Seconds(), err
}

func timed(ctx context.Context, do work) (time.Duration, error) {
	started := time.Now()
	err := do(ctx)
	return time.Since(started), err
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
