package vaultserver

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/hashicorp/vault/api"
)

// Mount registers a secrets engine under its binary's name, and mounts it at each path.
func (s *Server) Mount(ctx context.Context, binary string, paths ...string) error {
	content, err := os.ReadFile(binary) //nolint:gosec // The caller chose it.
	if err != nil {
		return err
	}
	command := filepath.Base(binary)
	// A process forked meanwhile would hold the file open, and running it would fail.
	syscall.ForkLock.RLock()
	err = os.WriteFile(filepath.Join(s.PluginDir, command), content, 0o700) //nolint:gosec // It is a program.
	syscall.ForkLock.RUnlock()
	if err != nil {
		return err
	}
	sum, name, sys := sha256.Sum256(content), strings.TrimSuffix(command, ".exe"), s.Client().Sys()
	err = sys.RegisterPluginWithContext(ctx, &api.RegisterPluginInput{ //nolint:staticcheck // Its successor needs a newer server.
		Name: name, Type: api.PluginTypeSecrets, Command: command, SHA256: hex.EncodeToString(sum[:]),
	})
	for _, path := range paths {
		if err == nil {
			err = sys.MountWithContext(ctx, path, &api.MountInput{Type: name})
		}
	}
	return err
}
