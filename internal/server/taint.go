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
// It logs the way out once.
func (t *Taint) Check() error {
	tainted := t.view.Tainted()
	if wasLogged := t.logged.Swap(tainted); !tainted {
		return nil
	} else if !wasLogged {
		t.logger.Warn("the mount is tainted by a disable or a move that has not finished, and rotates nothing until it has; " +
			"repeat that command once Keepit answers; if Keepit no longer accepts the root, first run vault lease revoke -force -prefix <mount>/, " +
			"and after a move write config and run tidy")
	}
	return problem.Unavailablef("the mount is being disabled or moved")
}
