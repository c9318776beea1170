package main

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/vault/sdk/helper/pluginutil"
)

// reportFailure says why the plugin cannot start, in both places where a server looks.
func reportFailure(err error) {
	err = withRemedy(err)
	// The server logs a JSON line at the line's own level, and any other only as debug.
	logger := hclog.New(&hclog.LoggerOptions{Output: os.Stderr, JSONFormat: true})
	logger.Error("the plugin cannot start", "error", err)
	// It quotes the first line of output to whoever asked for the mount, and then kills the process.
	fmt.Println("the plugin cannot start:", err)
}

// withRemedy explains a refused mlockall, which the SDK returns as a bare errno.
func withRemedy(err error) error {
	refused := errors.Is(err, syscall.ENOMEM) || errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EAGAIN)
	if !refused || os.Getenv(pluginutil.PluginMlockEnabled) != "true" {
		return err
	}
	program, unknown := os.Executable()
	if unknown != nil {
		program = os.Args[0]
	}
	return fmt.Errorf("the server uses mlock, and the plugin may not lock its memory (%w); "+
		"as root on each node, run: setcap cap_ipc_lock=+ep %s", err, program)
}
