// Package setup checks and stores what operators write: the config and roles.
// A write fails whole, and no change strands a token without being told to.
package setup

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/inventory"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

const (
	defaultTimeout = 30 * time.Second

	mostConnections = 10_000
)

// Change is a config together with the fields of a write that are not stored.
type Change struct {
	store.Config
	Verify, Force, TearDown bool

	// givesRetired is set if the credentials that were given are ignored.
	givesRetired bool
}

// Config writes and deletes the mount's config, and tears the mount down.
type Config struct {
	conns     *connection.Source
	issuerID  *store.IssuerID
	inventory *inventory.Inventory
	statics   *rotation.Statics
	revoker   *revocation.Revoker
	view      *server.View
	events    *server.Events
	site      string
}

// ConfigParts are what a Config works with.
type ConfigParts struct {
	Conns     *connection.Source
	IssuerID  *store.IssuerID
	Inventory *inventory.Inventory
	Statics   *rotation.Statics
	Revoker   *revocation.Revoker
	View      *server.View
	Events    *server.Events
	Site      string
}

// NewConfig returns a mount's Config.
func NewConfig(p ConfigParts) *Config {
	return &Config{
		conns:     p.Conns,
		issuerID:  p.IssuerID,
		inventory: p.Inventory,
		statics:   p.Statics,
		revoker:   p.Revoker,
		view:      p.View,
		events:    p.Events,
		site:      p.Site,
	}
}

// Write stores the config with the given fields changed.
func (c *Config) Write(ctx context.Context, edit store.Edit[Change]) error {
	conn, release, err := c.conns.BeginChange(ctx)
	defer release()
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
	next.Teardown = ""
	next.TeardownBegan = time.Time{}
	if old.Teardown != "" {
		edit.Warnf("the unfinished teardown is called off")
	}
	if err := c.apply(ctx, &next, &old, edit); err != nil {
		return err
	}
	if next.Site != old.Site {
		if err := c.leaveSite(&old, next.Force, edit.Warnings); err != nil {
			return err
		}
	}
	if err := ignoreRetired(&next, &old, edit.Warnings); err != nil {
		return err
	}
	if next.Host != old.Host || next.Username != old.Username {
		release, err := c.inventory.Claim(ctx, next.Host, next.Username)
		if err != nil {
			return err
		}
		defer release()
	}
	candidates := next.Candidates()
	isNew := adoptCredentials(&next, &old, edit)
	if isNew {
		candidates = []string{next.Password}
	}
	// Any write is an operator's word that the credentials work, so it ends the wait after rejections.
	c.conns.Guard(next.Host, next.Username).Admit(candidates...)
	if err := c.verify(ctx, &next, candidates, edit); err != nil {
		if conn != nil && next.Password != old.Password && c.conns.Guard(old.Host, old.Username).InDoubt() {
			_, _ = conn.Client.WhoAmI(ctx) // A sign-in that works keeps typos from adding up to a lock-out.
		}
		return err
	}

	moves := conn != nil && (next.Host != old.Host || (old.AccountID != "" && next.AccountID != old.AccountID))
	err = c.unlessStranding(ctx, moves, next.Force, edit.Warnings, func() error {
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

// apply sets the write's fields in next, and returns all of its mistakes.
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
		edit.Warnf("request_timeout: a request is answered after %s at the latest, "+
			"as the server cancels it after 90 seconds", server.LongestRequest)
	}
	if next.MaxConnections > mostConnections {
		wrong.Addf("max_connections", "it is over the most of %d", mostConnections)
	}
	next.Settle(old.Timetable, edit.Gives, &wrong)
	if next.Site != old.Site && next.CheckSite(c.site) != nil {
		wrong.Addf("site", "it must be this server's %s, which is %q; "+
			"set that in the environment of every node, and restart them", store.SiteVariable, c.site)
	}
	if next.TearDown {
		wrong.Addf("teardown", "it is for the delete of config")
	}
	if edit.Gives("password_policy") {
		wrong.Check("password_policy", c.view.CheckPasswordPolicy(ctx, next.PasswordPolicy))
	}
	return wrong.Err()
}

// Delete deletes the config. Without force, it refuses while tokens depend on it.
func (c *Config) Delete(ctx context.Context, force bool, w *problem.Warnings) error {
	conn, release, err := c.conns.BeginChange(ctx)
	defer release()
	if conn == nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	if conn != nil {
		if err := c.leaveSite(&conn.Config, force, w); err != nil {
			return err
		}
	}
	if err := c.unlessStranding(ctx, true, force, w, func() error { return c.conns.Delete(ctx) }); err != nil {
		return err
	}
	if conn != nil {
		warnIfLeftBehind(&conn.Config, w)
	}
	c.events.AnnounceDeletion(ctx, "config-delete", "config")
	return nil
}
