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

// timetableFields declares when the root credential or a static role is rotated.
func timetableFields[T any](at func(*T) *store.Timetable) route.Fields[T] {
	return route.Fields[T]{
		route.Bind("rotation_period", route.PeriodFrom(shortestRotation),
			func(t *T) *period.Period { return &at(t).RotationPeriod },
			"How often Vault rotates the credential, such as 30d, from 1 minute. Giving it unsets rotation_schedule. "+
				"With neither, Vault rotates only on request."),
		route.Bind("rotation_schedule", route.Schedule,
			func(t *T) *schedule.Schedule { return &at(t).RotationSchedule },
			"When Vault rotates the credential, as five cron fields in UTC, such as 0 3 * * 0. Giving it unsets "+
				"rotation_period."),
		route.Bind("rotation_window", route.PeriodFrom(shortestRotation),
			func(t *T) *period.Period { return &at(t).RotationWindow },
			"How long after each time in rotation_schedule a rotation may still begin, from 1 minute. By default, a "+
				"rotation that was missed is made however late."),
		route.Bind("disable_automated_rotation", route.Flag,
			func(t *T) *bool { return &at(t).Paused },
			"Set this to true to pause rotation by rotation_period or rotation_schedule. A rotation that has begun "+
				"is still finished, and one on request still works."),
	}
}

var configFields = append(timetableFields(func(c *setup.Change) *store.Timetable { return &c.Timetable }),
	route.Bind("host", route.Host,
		func(c *setup.Change) *endpoint.URL { return &c.Host },
		"Where Keepit's API is: a region such as dk-co, a host name or a URL. Required."),
	route.Bind("username", route.Username,
		func(c *setup.Change) *string { return &c.Username },
		"The name of the root credential, which is the Keepit admin API token or login with which the mount makes "+
			"and deletes tokens. Required."),
	route.Bind("password", route.Password,
		func(c *setup.Change) *string { return &c.Password },
		"The password of the Keepit API token or login in username. It is required in the first write, and again "+
			"whenever host or username changes. It is never returned.").WriteOnly().Sensitive(),
	route.Bind("account_id", route.AccountID,
		func(c *setup.Change) *string { return &c.AccountID },
		"The id of the Keepit account in which the mount makes tokens. By default, the account that the root "+
			"credential belongs to."),
	route.Bind("ca_cert", route.Certificates,
		func(c *setup.Change) *string { return &c.CACert },
		"CA certificates in PEM format to trust for the connection to Keepit, in place of the system's."),
	route.Bind("request_timeout", route.PeriodFrom(time.Second),
		func(c *setup.Change) *period.Period { return &c.RequestTimeout },
		"How long the mount waits for Keepit to answer a call, retries included, from 1 second to 10 minutes. The "+
			"default is 30 seconds. A request to Vault is answered after 80 seconds at the latest."),
	route.Bind("rate_limit", route.PerSecond,
		func(c *setup.Change) *float64 { return &c.RateLimit },
		"The most calls a second that the mount makes to Keepit. A request that would wait too long for its turn is "+
			"refused with 429. The default of 0 is no limit."),
	route.Bind("max_connections", route.Count,
		func(c *setup.Change) *int { return &c.MaxConnections },
		"The most connections that the mount opens to Keepit, up to 10000; 0 means the default of 512. Connections "+
			"are opened on demand, and closed after 30 idle seconds."),
	route.Bind("disable_events", route.Flag,
		func(c *setup.Change) *bool { return &c.DisableEvents },
		"Set this to true to send no events to the Vault server, which saves a call to it for each token."),
	route.Bind("allowed_acls", route.ACLList,
		func(c *setup.Change) *[]string { return &c.AllowedACLs },
		"The only Keepit roles, such as Audit, that the tokens from creds/ may have. An empty list allows any."),
	route.Bind("allowed_static_acls", route.ACLList,
		func(c *setup.Change) *[]string { return &c.AllowedStaticACLs },
		"The only Keepit roles that a static role's token may have. It is checked when a static role is created, and "+
			"before each change of its password. An empty list allows any."),
	route.Bind("site", route.Word,
		func(c *setup.Change) *string { return &c.Site },
		"The value of the environment variable "+store.SiteVariable+" on this Vault server. "+
			"A server with another value, "+
			"such as one that restored a snapshot, then never calls Keepit. If it is empty, any server may."),
	route.Bind("password_policy", route.Word,
		func(c *setup.Change) *string { return &c.PasswordPolicy },
		"The name of the Vault password policy for the passwords that Vault makes. A role or a static role may name "+
			"another."),

	route.Bind("read_back", route.ReadBack,
		func(c *setup.Change) *store.ReadBack { return &c.ReadBack },
		"How strictly new tokens are checked against Keepit's listing. enforce (the default) refuses a token with "+
			"more rights or a longer life than its role gives, and issues one that cannot be checked with a warning. "+
			"strict refuses both. warn issues both with a warning."),
	route.Bind("verify_connection", route.FlagOr(true),
		func(c *setup.Change) *bool { return &c.Verify },
		"Whether this write checks the root credential at Keepit before storing it. The default is true. It is not "+
			"stored.").WriteOnly(),
	route.Bind("force", route.Flag,
		func(c *setup.Change) *bool { return &c.Force },
		"Set this to true to delete the config or change its host or account although tokens or static roles depend "+
			"on it, to go back to a password that Vault has rotated away, or to change the site of a copy of the "+
			"mount. It is not stored.").WriteOnly().InQuery(),
	route.Bind("teardown", route.Flag,
		func(c *setup.Change) *bool { return &c.TearDown },
		"Set this to true on a delete of config to first delete every leased token at Keepit, and the root "+
			"credential too if Vault made it.").WriteOnly().InQuery(),
)

var teardownFields = route.Fields[setup.Remains]{
	route.Shown("deleted_tokens", route.Count, func(r *setup.Remains) int { return r.DeletedTokens },
		"After a teardown, how many tokens it deleted at Keepit."),
	route.Shown("root_deleted", route.Flag, func(r *setup.Remains) bool { return r.RootDeleted },
		"After a teardown, whether Keepit has confirmed that the root credential is deleted."),
	route.Shown("static_tokens", route.MapOf(route.Same[string]),
		func(r *setup.Remains) map[string]string { return r.StaticTokens },
		"After a teardown, the name of each static role's token. These tokens stay at Keepit."),
}

func (b *backend) configPaths() []*framework.Path {
	read := route.Operation(route.AnyNode, b.readConfig,
		"Read the config, without the password.", configFields.ResponseSchema())
	write := route.Operation(route.PrimaryNode, b.writeConfig,
		"Set the Keepit host and the root credential, or change the given fields.", nil)
	patch := route.Operation(route.PrimaryNode, b.writeConfig, "Change the given fields of the config.", nil)
	remove := route.Operation(route.PrimaryNode, route.With(configFields, setup.Change{}, b.deleteConfig),
		"Delete the config, or tear the mount down.", teardownFields.ResponseSchema())
	find := func(ctx context.Context, _ string) (*connection.Conn, error) { return b.conns.Find(ctx) }
	return []*framework.Path{{
		Pattern:        "config",
		DisplayAttrs:   route.Display("", "configuration"),
		Fields:         configFields.RequestSchema(),
		ExistenceCheck: route.Exists(find),
		Operations: route.Operations{
			logical.ReadOperation:   read,
			logical.CreateOperation: write,
			logical.UpdateOperation: write,
			logical.PatchOperation:  patch,
			logical.DeleteOperation: route.OrNoContent(remove),
		},
		HelpSynopsis: "Connect the mount to a Keepit account.",
		HelpDescription: `Give the Keepit region and the root credential, which is the admin API token or
login that the mount works with. The mount checks the credential at Keepit, and
finds the account id from it. Put host, username and password in a JSON file,
as the CLI takes a value that starts with @ for a file name.

  vault write keepit/config @config.json

A write keeps the fields that it omits, and an empty value unsets one. With
rotation_period or rotation_schedule, Vault rotates the root credential, and
also renews one that is about to expire.

  vault write keepit/config rotation_period=30d

If Keepit has rejected the root credential, the mount waits for some minutes
between tries. A write of config ends that wait.`,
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
		return nil, problem.Invalidf("give either teardown, which deletes the tokens at Keepit, " +
			"or force, which leaves them there")
	}
	return teardownFields.Respond(b.configSetup.TearDown(ctx, &req.Warnings))
}
