package connection

import (
	"context"

	"golang.org/x/sync/singleflight"

	"vault-plugin-secrets-keepit/internal/problem"
)

var errStillAsking = problem.Limitedf("Keepit is still being asked, and the request has run out of time; try again")

// Shared runs work once for all who ask for key at the same time. It goes on
// for the others if one of them gives up.
func Shared[T any](ctx context.Context, group *singleflight.Group, key string, work func() (T, error)) (value T, err error) {
	select {
	case result := <-group.DoChan(key, func() (any, error) { return work() }):
		value, _ = result.Val.(T)
		return value, result.Err
	case <-ctx.Done():
		return value, errStillAsking
	}
}
