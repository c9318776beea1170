package vaultserver

import (
	"os"
	"os/exec"
	"time"
)

// Process is a command in the background, together with all that it starts.
type Process struct {
	command *exec.Cmd
	exited  chan struct{}
}

// StartProcess runs command with its output added to the file at logPath.
func StartProcess(command *exec.Cmd, logPath string) (*Process, error) {
	//nolint:gosec // It is in a folder of our own.
	log, err := os.OpenFile(logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }()
	command.Stdout, command.Stderr = log, log
	command.SysProcAttr = ownGroup()
	if err := command.Start(); err != nil {
		return nil, err
	}
	p := &Process{command: command, exited: make(chan struct{})}
	go func() {
		_ = command.Wait() // Its log says why it ended.
		killGroup(command.Process)
		close(p.exited)
	}()
	return p, nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.command.Process.Pid }

// Exited is closed once the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Crash kills the process without warning, and waits for it.
func (p *Process) Crash() {
	_ = p.command.Process.Kill() // It may have ended already.
	<-p.exited
}

// Stop asks the process to end, and kills it if it takes too long.
func (p *Process) Stop() {
	if p.command.Process.Signal(os.Interrupt) == nil {
		select {
		case <-p.exited:
		case <-time.After(10 * time.Second):
		}
	}
	p.Crash()
}
