package setup

import (
	"context"
	"fmt"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// override refuses what needs force, or warns that it was given.
func override(force bool, w *problem.Warnings, harm, otherwise string) error {
	if !force {
		return problem.Invalidf("%s; %s add force=true", harm, otherwise)
	}
	w.Warnf("force: %s", harm)
	return nil
}

// leaveSite needs force to take from a copy what keeps it from calling Keepit.
func (c *Config) leaveSite(old *store.Config, force bool, w *problem.Warnings) error {
	if old.CheckSite(c.site) == nil {
		return nil
	}
	harm := fmt.Sprintf("this is a copy of the mount at %q, and two that both call Keepit end each other's tokens",
		old.Site)
	return override(force, w, harm, "if the original is gone for good,")
}

// unlessStranding makes a change of config. If it leaves the host or account, it
// needs force while tokens could then no longer be revoked, or static roles rotated.
func (c *Config) unlessStranding(
	ctx context.Context, leaves, force bool, w *problem.Warnings, change func() error,
) error {
	return c.conns.Move(func() error {
		if !leaves {
			return change()
		}
		leased, statics, err := c.inventory.Count(ctx)
		switch {
		case err != nil && force:
			w.Warnf("force: it is unknown what depends on the present host and account: %s", err)
		case err != nil:
			return err
		case leased > 0 || len(statics) > 0:
			harm := fmt.Sprintf("%d live tokens and %d static roles depend on the present host and account, "+
				"and could no longer be revoked or rotated", leased, len(statics))
			const otherwise = "revoke the leases and delete the static roles first, " +
				"delete config with teardown=true, or"
			if err := override(force, w, harm, otherwise); err != nil {
				return err
			}
		}
		return change()
	})
}
