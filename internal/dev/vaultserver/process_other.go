//go:build !unix

package vaultserver

import (
	"os"
	"syscall"
)

func ownGroup() *syscall.SysProcAttr { return nil }

func killGroup(*os.Process) {}
