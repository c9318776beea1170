// Package setup checks and stores what operators write: the config and roles.
// A write fails whole, and no change strands a token without being told to.
package setup

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/server"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/period"
	"vault-plugin-secrets-keepit/internal/tokens"
)

const (
	defaultTimeout = 30 * time.Second

	mostConnections = 10_000
)

// Change is a config together with the fields of a write that are not stored.
type Change struct {
	store.Config
	Verify, Force, TearDown bool

	givesNewPassword bool
}

// Config writes and deletes the mount's config.
type Config struct {
	conns     *connection.Source
	holdings  *tokens.Holdings
	passwords server.Passwords
	events    *server.Events
	site      string
}

// NewConfig returns a mount's Config, on a server at site.
func NewConfig(conns *connection.Source, holdings *tokens.Holdings, passwords server.Passwords, events *server.Events, site string) *Config {
	return &Config{conns, holdings, passwords, events, site}
}

// Write stores the config with the given fields changed.
func (c *Config) Write(ctx context.Context, edit store.Edit[Change]) error {
	release, err := c.conns.BeginChange(ctx)
	if err != nil {
		return err
	}
	defer release()

	conn, err := c.conns.Find(ctx)
	if err != nil {
		return err
	}
	var old store.Config
	if conn != nil {
		old = conn.Config
	} else if edit.IsPatch {
		return problem.NotFoundf("there is no config to patch; write one first")
	}
	next := Change{Config: old, Verify: true}
	if next.Teardown = ""; old.Teardown != "" {
		edit.Warnf("the unfinished teardown is called off")
	}
	if err := c.apply(ctx, &next, &old, edit); err != nil {
		return err
	}
	if err := ignoreRetired(&next, &old, edit.Warnings); err != nil {
		return err
	}
	if next.Host != old.Host || next.Username != old.Username {
		release, err := c.holdings.Claim(ctx, next.Host, next.Username)
		if err != nil {
			return err
		}
		defer release()
	}
	adoptCredentials(&next, &old, edit)
	if err := c.verify(ctx, &next, edit); err != nil {
		return err
	}

	moves := conn != nil && (next.Host != old.Host || (old.AccountID != "" && next.AccountID != old.AccountID))
	err = c.unlessStranding(ctx, moves && !next.Force, func() error {
		_, err := c.conns.Put(ctx, next.Config)
		return err
	})
	if err != nil {
		return err
	}
	rotation.WarnOfExpiry(&next.Config, edit.Warnings)
	c.events.Announce(ctx, "config-write", "config", "config")
	return nil
}

func (c *Config) apply(ctx context.Context, next *Change, old *store.Config, edit store.Edit[Change]) error {
	wrong := edit.Apply(next)
	if next.Host == "" {
		wrong.Addf("host", "it is required; give a Keepit region such as dk-co")
	}
	if next.Username == "" {
		wrong.Addf("username", "it is required")
	}
	// Without this, whoever may write config could send the password anywhere.
	if next.Password == "" {
		wrong.Addf("password", "it is required")
	} else if !edit.Gives("password") && (next.Host != old.Host || next.Username != old.Username) {
		wrong.Addf("password", "it must be given again when host or username changes")
	}
	switch {
	case next.RequestTimeout.IsZero():
		next.RequestTimeout = period.Of(defaultTimeout)
	case next.Timeout() > store.LongestTimeout:
		wrong.Addf("request_timeout", "it is over the most of %s", store.LongestTimeout)
	case next.Timeout() > server.LongestRequest && edit.Gives("request_timeout"):
		edit.Warnf("request_timeout: a request is answered after %s at the latest, as the server cancels it after 90 seconds", server.LongestRequest)
	}
	if next.MaxConnections > mostConnections {
		wrong.Addf("max_connections", "it is over the most of %d", mostConnections)
	}
	next.Settle(old.Timetable, edit.Gives, &wrong)
	switch {
	case next.Site == old.Site:
	case next.Site != "" && next.Site != c.site:
		wrong.Addf("site", "it must be this server's %s, which is %q; set that in the environment of every node, and restart them", store.SiteVariable, c.site)
	case old.CheckSite(c.site) != nil && !next.Force:
		wrong.Addf("site", "this is a copy of the mount at %q, and two that both call Keepit end each other's tokens; add force=true if the original is gone for good", old.Site)
	}
	if next.TearDown {
		wrong.Addf("teardown", "it is for the delete of config")
	}
	if edit.Gives("password_policy") {
		wrong.Check("password_policy", c.passwords.CheckPolicy(ctx, next.PasswordPolicy))
	}
	return wrong.Err()
}

// Delete deletes the config. Without force, it refuses while tokens depend on it.
func (c *Config) Delete(ctx context.Context, force bool, w *problem.Warnings) error {
	release, err := c.conns.BeginChange(ctx)
	if err != nil {
		return err
	}
	defer release()

	conn, err := c.conns.Find(ctx)
	if conn == nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	if conn != nil && !force && conn.CheckSite(c.site) != nil {
		return problem.Invalidf("this is a copy of the mount at %q, and only its config keeps it from calling Keepit; add force=true to delete that", conn.Site)
	}
	if err := c.unlessStranding(ctx, !force, func() error { return c.conns.Delete(ctx) }); err != nil {
		return err
	}
	if conn != nil {
		warnIfLeftBehind(&conn.Config, w)
	}
	c.events.AnnounceDeletion(ctx, "config-delete", "config")
	return nil
}

// unlessStranding makes a change of config. With check, it refuses if tokens
// could then no longer be revoked, or static roles rotated.
func (c *Config) unlessStranding(ctx context.Context, check bool, change func() error) error {
	return c.conns.Move(func() error {
		if !check {
			return change()
		}
		leased, statics, err := c.holdings.Count(ctx)
		if err != nil {
			return err
		}
		if leased > 0 || len(statics) > 0 {
			return problem.Invalidf("%d live tokens and %d static roles depend on the present host and account, and could no longer be revoked or rotated; "+
				"revoke the leases and delete the static roles first, delete config with teardown=true, or add force=true", leased, len(statics))
		}
		return change()
	})
}
