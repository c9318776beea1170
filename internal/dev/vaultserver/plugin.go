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

// Mount mounts a secrets engine at path. On first use it registers the binary under its own name.
func (s *Server) Mount(ctx context.Context, binary, path string) error {
	name := strings.TrimSuffix(filepath.Base(binary), ".exe")
	installed := filepath.Join(s.PluginDir, filepath.Base(binary))
	if _, err := os.Stat(installed); err != nil {
		if err := s.register(ctx, name, binary, installed); err != nil {
			return err
		}
	}
	return s.Client().Sys().MountWithContext(ctx, path, &api.MountInput{Type: name})
}

func (s *Server) register(ctx context.Context, name, binary, installed string) error {
	content, err := os.ReadFile(binary) //nolint:gosec // The caller chose it.
	if err != nil {
		return err
	}
	// A process forked meanwhile would hold the file open, and running it would fail.
	syscall.ForkLock.RLock()
	err = os.WriteFile(installed, content, 0o700) //nolint:gosec // It is a program.
	syscall.ForkLock.RUnlock()
	if err != nil {
		return err
	}
	sum := sha256.Sum256(content)
	return s.Write(ctx, "sys/plugins/catalog/secret/"+name, map[string]string{
		"command": filepath.Base(installed),
		"sha256":  hex.EncodeToString(sum[:]),
	})
}
