package keepit

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/rotation"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/endpoint"
	"vault-plugin-secrets-keepit/internal/text/period"
)

const (
	defaultTimeout = 30 * time.Second
	longestTimeout = 10 * time.Minute

	shortestRotation = time.Minute
)

// configWrite is a config together with the fields that are not stored.
type configWrite struct {
	store.Config
	verify, force bool
}

var configFields = fields[configWrite]{
	bind("host", hostText, func(c *configWrite) *endpoint.URL { return &c.Host },
		"A Keepit region such as dk-co, a host name or a URL. Required."),
	bind("username", usernameText, func(c *configWrite) *string { return &c.Username },
		"The name of the admin API token or login that the mount works with. Required."),
	bind("password", passwordText, func(c *configWrite) *string { return &c.Password },
		"Its password. Required, and again whenever host or username changes. Never returned.").writeOnly().sensitive(),
	bind("account_id", accountText, func(c *configWrite) *string { return &c.AccountID },
		"The account in which tokens are made. By default, that of the credentials."),
	bind("ca_cert", certificates, func(c *configWrite) *string { return &c.CACert },
		"PEM certificates to trust in place of the system's."),
	bind("request_timeout", periodFrom(time.Second), func(c *configWrite) *period.Period { return &c.RequestTimeout },
		"How long a request waits for Keepit, retries included. From 1 second to 10 minutes; 30 seconds by default."),
	bind("rate_limit", perSecond, func(c *configWrite) *float64 { return &c.RateLimit },
		"The most requests a second to Keepit; 0 is no limit."),
	bind("allowed_acls", aclList, func(c *configWrite) *[]string { return &c.AllowedACLs },
		"The only Keepit roles that the mount's tokens may have. Empty is any."),
	bind("password_policy", word, func(c *configWrite) *string { return &c.PasswordPolicy },
		"The Vault password policy for passwords that Vault makes."),
	bind("rotation_period", periodFrom(shortestRotation), func(c *configWrite) *period.Period { return &c.RotationPeriod },
		"How often the root is rotated, from 1 minute. It is then also rotated ahead of its own expiry."),
	bind("verify_connection", flagOr(true), func(c *configWrite) *bool { return &c.verify },
		"Whether to check the credentials at Keepit before storing them; true by default. Not stored.").writeOnly(),
	bind("force", boolean, func(c *configWrite) *bool { return &c.force },
		"Delete or move the config although tokens or static roles depend on it. Not stored.").writeOnly().inQuery(),
}

func (b *backend) configPaths() []*framework.Path {
	write := operation(primaryNode, b.writeConfig, "Set the Keepit host and credentials, or change the given fields.", nil)
	return []*framework.Path{{
		Pattern:        "config",
		DisplayAttrs:   display("", "configuration"),
		Fields:         configFields.requestSchema(),
		ExistenceCheck: exists(func(ctx context.Context, _ string) (*connection.Conn, error) { return b.conns.Find(ctx) }),
		Operations: operations{
			logical.ReadOperation:   operation(anyNode, b.readConfig, "Read the config, less the password.", configFields.responseSchema()),
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  operation(primaryNode, b.writeConfig, "Change the given fields of the config.", nil),
			logical.DeleteOperation: operation(primaryNode, b.deleteConfig, "Delete the config.", nil),
		},
		HelpSynopsis: "Connect the mount to a Keepit account.",
		HelpDescription: `host, username and password are enough: the credentials are checked, and the
account id is found from them. A write keeps the fields that it omits; an empty
value unsets one.`,
	}}
}

func (b *backend) readConfig(ctx context.Context, _ *request) (*logical.Response, error) {
	conn, err := b.conns.Find(ctx)
	if conn == nil {
		return nil, err
	}
	return configFields.respond(&configWrite{Config: conn.Config}), nil
}

func (b *backend) writeConfig(ctx context.Context, req *request) (*logical.Response, error) {
	release, err := b.conns.BeginChange(ctx)
	if err != nil {
		return nil, err
	}
	defer release()

	conn, err := b.conns.Find(ctx)
	if err != nil {
		return nil, err
	}
	var old store.Config
	if conn != nil {
		old = conn.Config
	} else if req.Operation == logical.PatchOperation {
		return nil, problem.NotFoundf("there is no config to patch; write one first")
	}
	next := configWrite{Config: old, verify: true}
	if err := b.parseConfig(ctx, &next, &old, req); err != nil {
		return nil, err
	}
	if err := b.adoptCredentials(ctx, &next, &old, req); err != nil {
		return nil, err
	}
	if err := b.verifyConfig(ctx, &next, req); err != nil {
		return nil, err
	}

	moves := conn != nil && (next.Host != old.Host || (old.AccountID != "" && next.AccountID != old.AccountID))
	err = b.unlessStranding(ctx, moves && !next.force, func() error {
		_, err := b.conns.Put(ctx, next.Config)
		return err
	})
	if err != nil {
		return nil, err
	}
	rotation.WarnOfExpiry(&next.Config, &req.Warnings)
	b.events.Announce(ctx, "config-write", req.Path)
	return nil, nil
}

func (b *backend) parseConfig(ctx context.Context, next *configWrite, old *store.Config, req *request) error {
	wrong := configFields.apply(next, req)
	if next.Host == "" {
		wrong.Addf("host", "it is required; give a Keepit region such as dk-co")
	}
	if next.Username == "" {
		wrong.Addf("username", "it is required")
	}
	// Without this, whoever may write config could send the password anywhere.
	if next.Password == "" {
		wrong.Addf("password", "it is required")
	} else if !req.has("password") && (next.Host != old.Host || next.Username != old.Username) {
		wrong.Addf("password", "it must be given again when host or username changes")
	}
	if next.RequestTimeout.IsZero() {
		next.RequestTimeout = period.Of(defaultTimeout)
	} else if next.Timeout() > longestTimeout {
		wrong.Addf("request_timeout", "it is over the most of %s", longestTimeout)
	}
	if req.has("password_policy") {
		wrong.Check("password_policy", b.passwords.CheckPolicy(ctx, next.PasswordPolicy))
	}
	return wrong.Err()
}

func (b *backend) deleteConfig(ctx context.Context, req *request) (*logical.Response, error) {
	var asked configWrite
	if err := configFields.apply(&asked, req).Err(); err != nil {
		return nil, err
	}
	release, err := b.conns.BeginChange(ctx)
	if err != nil {
		return nil, err
	}
	defer release()

	conn, err := b.conns.Find(ctx)
	if conn == nil && !errors.Is(err, store.ErrDamaged) {
		return nil, err
	}
	if err := b.unlessStranding(ctx, !asked.force, func() error { return b.conns.Delete(ctx) }); err != nil {
		return nil, err
	}
	if conn != nil {
		warnIfLeftBehind(&conn.Config, &req.Warnings)
	}
	b.events.Announce(ctx, "config-delete", req.Path)
	return nil, nil
}
