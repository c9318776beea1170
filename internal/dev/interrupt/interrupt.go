// Package interrupt lets a command end what it started before it exits.
package interrupt

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// Context ends on Ctrl-C, on a request to terminate, or when the terminal closes.
func Context() (context.Context, context.CancelFunc) {
	// Closed output, as in `| head`, would kill the command and strand its
	// servers. Nor can SIGPIPE end the context: any broken socket raises it.
	signal.Ignore(syscall.SIGPIPE)
	return signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
}
