//go:build unix

package vaultserver

import (
	"os"
	"syscall"
)

// A server that is killed leaves its plugins running, so it gets a process group.
func ownGroup() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

func killGroup(leader *os.Process) { _ = syscall.Kill(-leader.Pid, syscall.SIGKILL) }
