package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/admin/setup"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/endpoint"
	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/base/text/schedule"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

const shortestRotation = time.Minute

// timetableFields declares when the root or a static role is rotated.
func timetableFields[T any](at func(*T) *store.Timetable) route.Fields[T] {
	return route.Fields[T]{
		route.Bind("rotation_period", route.PeriodFrom(shortestRotation), func(t *T) *period.Period { return &at(t).RotationPeriod },
			"How often the secret is rotated, from 1 minute. It unsets rotation_schedule."),
		route.Bind("rotation_schedule", route.Schedule, func(t *T) *schedule.Schedule { return &at(t).RotationSchedule },
			"When the secret is rotated, as five cron fields in UTC. It unsets rotation_period."),
		route.Bind("rotation_window", route.PeriodFrom(shortestRotation), func(t *T) *period.Period { return &at(t).RotationWindow },
			"How long after each time of rotation_schedule a rotation may still begin, from 1 minute. By default, however late."),
		route.Bind("disable_automated_rotation", route.Flag, func(t *T) *bool { return &at(t).Paused },
			"true pauses the timetable. A rotation that was begun is finished, and one on request still works."),
	}
}

var configFields = append(timetableFields(func(c *setup.Change) *store.Timetable { return &c.Timetable }),
	route.Bind("host", route.Host, func(c *setup.Change) *endpoint.URL { return &c.Host },
		"A Keepit region such as dk-co, a host name or a URL. Required."),
	route.Bind("username", route.Username, func(c *setup.Change) *string { return &c.Username },
		"The name of the admin API token or login that the mount works with. Required."),
	route.Bind("password", route.Password, func(c *setup.Change) *string { return &c.Password },
		"Its password. Required, and again whenever host or username changes. Never returned.").WriteOnly().Sensitive(),
	route.Bind("account_id", route.AccountID, func(c *setup.Change) *string { return &c.AccountID },
		"The account in which tokens are made. By default, that of the credentials."),
	route.Bind("ca_cert", route.Certificates, func(c *setup.Change) *string { return &c.CACert },
		"PEM certificates to trust in place of the system's."),
	route.Bind("request_timeout", route.PeriodFrom(time.Second), func(c *setup.Change) *period.Period { return &c.RequestTimeout },
		"How long a request waits for Keepit, retries included. From 1 second to 10 minutes, of which a request uses 80 seconds at most; 30 seconds by default."),
	route.Bind("rate_limit", route.PerSecond, func(c *setup.Change) *float64 { return &c.RateLimit },
		"The most requests a second to Keepit; 0 is no limit."),
	route.Bind("max_connections", route.Count, func(c *setup.Change) *int { return &c.MaxConnections },
		"The most connections to Keepit, up to 10000; 0 is the default of 512. They are opened on demand, and closed after 30 idle seconds."),
	route.Bind("disable_events", route.Flag, func(c *setup.Change) *bool { return &c.DisableEvents },
		"true sends the server no events, which saves a call to it for each token."),
	route.Bind("allowed_acls", route.ACLList, func(c *setup.Change) *[]string { return &c.AllowedACLs },
		"The only Keepit roles that the mount's tokens may have. Empty is any."),
	route.Bind("allowed_static_acls", route.ACLList, func(c *setup.Change) *[]string { return &c.AllowedStaticACLs },
		"The only Keepit roles whose tokens a new static role may take. Empty is any."),
	route.Bind("site", route.Word, func(c *setup.Change) *string { return &c.Site },
		"This server's "+store.SiteVariable+". A server with another value, such as one that restored a snapshot, then never calls Keepit. Empty is any server."),
	route.Bind("password_policy", route.Word, func(c *setup.Change) *string { return &c.PasswordPolicy },
		"The Vault password policy for passwords that Vault makes."),

	route.Bind("read_back", route.ReadBack, func(c *setup.Change) *store.ReadBack { return &c.ReadBack },
		"enforce (the default) refuses a token that is wider than its role. strict also refuses one that could not be checked. warn lets both out with a warning."),
	route.Bind("verify_connection", route.FlagOr(true), func(c *setup.Change) *bool { return &c.Verify },
		"Whether to check the credentials at Keepit before storing them; true by default. Not stored.").WriteOnly(),
	route.Bind("force", route.Flag, func(c *setup.Change) *bool { return &c.Force },
		"Delete or move the config although tokens or static roles depend on it, take back credentials that were rotated away, or change the site of a copy. Not stored.").WriteOnly().InQuery(),
	route.Bind("teardown", route.Flag, func(c *setup.Change) *bool { return &c.TearDown },
		"On delete: first delete every leased token at Keepit, and the root if Vault made it.").WriteOnly().InQuery(),
)

var teardownFields = route.Fields[setup.Remains]{
	route.Shown("deleted_tokens", route.Count, func(r *setup.Remains) int { return r.DeletedTokens }, "After a teardown: how many tokens it ended."),
	route.Shown("root_deleted", route.Flag, func(r *setup.Remains) bool { return r.RootDeleted }, "After a teardown: whether it deleted the root."),
	route.Shown("static_tokens", route.MapOf(route.Same[string]), func(r *setup.Remains) map[string]string { return r.StaticTokens },
		"After a teardown: the tokens that stay at Keepit, by static role."),
}

func (b *backend) configPaths() []*framework.Path {
	write := route.Operation(route.PrimaryNode, b.writeConfig, "Set the Keepit host and credentials, or change the given fields.", nil)
	return []*framework.Path{{
		Pattern:        "config",
		DisplayAttrs:   route.Display("", "configuration"),
		Fields:         configFields.RequestSchema(),
		ExistenceCheck: route.Exists(func(ctx context.Context, _ string) (*connection.Conn, error) { return b.conns.Find(ctx) }),
		Operations: route.Operations{
			logical.ReadOperation:   route.Operation(route.AnyNode, b.readConfig, "Read the config, less the password.", configFields.ResponseSchema()),
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  route.Operation(route.PrimaryNode, b.writeConfig, "Change the given fields of the config.", nil),
			logical.DeleteOperation: route.OrNoContent(route.Operation(route.PrimaryNode, route.With(configFields, setup.Change{}, b.deleteConfig), "Delete the config, or tear the mount down.", teardownFields.ResponseSchema())),
		},
		HelpSynopsis: "Connect the mount to a Keepit account.",
		HelpDescription: `host, username and password are enough: the credentials are checked, and the
account id is found from them. A write keeps the fields that it omits; an empty
value unsets one. A root that has a period or a schedule is also rotated ahead
of its own expiry.`,
	}}
}

func (b *backend) readConfig(ctx context.Context, _ *route.Request) (*logical.Response, error) {
	conn, err := b.conns.Find(ctx)
	if conn == nil {
		return nil, err
	}
	return configFields.Respond(&setup.Change{Config: conn.Config}, nil)
}

func (b *backend) writeConfig(ctx context.Context, req *route.Request) (*logical.Response, error) {
	return nil, b.configSetup.Write(ctx, configFields.Edit(req))
}

func (b *backend) deleteConfig(ctx context.Context, req *route.Request, asked setup.Change) (*logical.Response, error) {
	if !asked.TearDown {
		return nil, b.configSetup.Delete(ctx, asked.Force, &req.Warnings)
	}
	if asked.Force {
		return nil, problem.Invalidf("give either teardown, which deletes the tokens at Keepit, or force, which leaves them there")
	}
	return teardownFields.Respond(b.configSetup.TearDown(ctx, &req.Warnings))
}
