//go:build unix

package interrupt

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAHangUpEndsTheContextAndABrokenPipeDoesNot(t *testing.T) {
	ctx, stop := Context()
	defer stop()
	require.True(t, signal.Ignored(syscall.SIGPIPE))
	require.NoError(t, syscall.Kill(os.Getpid(), syscall.SIGPIPE))
	require.NoError(t, syscall.Kill(os.Getpid(), syscall.SIGHUP))
	<-ctx.Done()
	require.ErrorContains(t, context.Cause(ctx), syscall.SIGHUP.String())
}
