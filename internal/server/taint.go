package server

import (
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"vault-plugin-secrets-keepit/internal/problem"
)

// Taint tells whether the server has closed the mount to reads and writes. It
// does so for a disable or a move, and leaves it so if their revocations fail.
type Taint struct {
	view   *View
	logger hclog.Logger
	logged atomic.Bool
}

// NewTaint returns a mount's Taint.
func NewTaint(view *View, logger hclog.Logger) *Taint { return &Taint{view: view, logger: logger} }

// Check fails while the mount is tainted, as nobody could read a new password.
// It logs the way out once. The server runs the periodic function as soon as it
// has tainted a mount, so a disable or a move that succeeds logs it too.
func (t *Taint) Check() error {
	tainted := t.view.Tainted()
	if wasLogged := t.logged.Swap(tainted); !tainted {
		return nil
	} else if !wasLogged {
		t.logger.Warn("the mount is tainted while it is disabled or moved, and rotates nothing meanwhile; " +
			"if that command fails, repeat it once Keepit answers; if it fails because the root is dead or config is gone, " +
			"run vault lease revoke -force -prefix <mount>/, then vault secrets move <mount> <new path>, then write config there, and the sweep deletes the tokens")
	}
	return problem.Unavailablef("the mount is being disabled or moved")
}
