package keepit

import (
	"context"
	"maps"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/tokens/issuing"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

var credsRequestFields = route.Fields[grant.Request]{
	route.Bind("ttl", route.PeriodFrom(time.Second),
		func(r *grant.Request) *period.Period { return &r.TTL },
		"A shorter lease than the role's.").InQuery(),
	route.Bind("lifetime", route.Lifetime,
		func(r *grant.Request) *period.Period { return &r.Lifetime },
		"A shorter life for the token than the role's. From 10 seconds.").InQuery(),
	route.Bind("expires", route.Timestamp,
		func(r *grant.Request) *time.Time { return &r.Expires },
		"An earlier end for the token than the role's, in RFC 3339.").InQuery(),
	route.Bind("singleuse", route.OptionalFlag,
		func(r *grant.Request) **bool { return &r.SingleUse },
		"true for a token that works for one request only.").InQuery(),
	route.Bind("acl", route.Word,
		func(r *grant.Request) *string { return &r.ACL },
		"One of the role's allowed_acls, in place of its acl.").InQuery(),
	route.Bind("descr", route.Descr,
		func(r *grant.Request) *string { return &r.Descr },
		"The token's description at Keepit, in place of the role's. It is text, not a template.").InQuery(),
}

var credsFields = route.Fields[mint.Minted]{
	route.Shown("username", route.Word, func(m *mint.Minted) string { return m.Username },
		"The token's name, for HTTP Basic authentication."),
	route.Shown("password", route.Word, func(m *mint.Minted) string { return m.Password },
		"The token's password.").Sensitive(),
	route.Shown("url", route.Word, func(m *mint.Minted) string { return string(m.Host) },
		"The base URL of Keepit's API."),
	route.Shown("host", route.Word, func(m *mint.Minted) string { return m.Host.Hostname() },
		"The same as a bare host name, as Keepit's sample scripts take it."),
	route.Shown("region", route.Word, func(m *mint.Minted) string { return m.Host.Region() },
		"The Keepit region; empty for a host outside keepit.com."),
	route.Shown("account_id", route.Word, func(m *mint.Minted) string { return m.AccountID },
		"The account that the token is for."),
	route.Shown("acl", route.Word, func(m *mint.Minted) string { return m.ACL },
		"The token's Keepit role."),
	route.Shown("singleuse", route.Flag, func(m *mint.Minted) bool { return m.SingleUse },
		"Whether the token works for one request only."),
	route.Shown("expires_at", route.Timestamp, func(m *mint.Minted) time.Time { return m.ExpiresAt },
		"When Keepit ends the token, unless its lease ends first."),
	route.Shown("token_id", route.Word, func(m *mint.Minted) string { return m.ID },
		"The token's key under tokens/. It is no secret."),
}

func (b *backend) credsPaths() []*framework.Path {
	const nameHelp = "The role's name. Letter case matters."
	inAccount := credsRequestFields.RequestSchemaWith("name", nameHelp)
	maps.Copy(inAccount, route.Captured("account_id",
		"An account in the role's allowed_account_ids. It must match exactly."))
	return []*framework.Path{{
		Pattern:      "creds/(?P<name>[^/]+)/(?P<account_id>.+)",
		DisplayAttrs: route.Display("generate", "account-credentials"),
		Fields:       inAccount,
		Operations: credsOperations(b.readCreds, "account-credentials",
			"Issue a token in one of the role's accounts."),
		HelpSynopsis: "Issue a Keepit token in one of the role's accounts.",
		HelpDescription: `As creds/<name>, for a role with allowed_account_ids. The account is in the path,
so that a policy can allow or deny it, and its leases share a prefix.`,
	}, {
		Pattern:      "creds/(?P<name>.+)",
		DisplayAttrs: route.Display("generate", "credentials"),
		Fields:       credsRequestFields.RequestSchemaWith("name", nameHelp),
		Operations:   credsOperations(b.readCreds, "credentials", "Issue a Keepit token under a lease."),
		HelpSynopsis: "Issue a Keepit token under a lease.",
		HelpDescription: `Every read or write makes a new token, which is deleted when its lease ends.
The fields can only narrow what the role grants.`,
	}}
}

func credsOperations(issue route.Handler, noun, summary string) route.Operations {
	read := route.Operation(route.ActiveNode, issue, summary, credsFields.ResponseSchema())
	write := *read
	write.DisplayAttrs = route.Display("generate", noun+"-with-parameters")
	return route.Operations{logical.ReadOperation: read, logical.UpdateOperation: &write}
}

func (b *backend) readCreds(ctx context.Context, req *route.Request) (*logical.Response, error) {
	asked := grant.Request{Account: req.Account}
	if err := credsRequestFields.Apply(&asked, req).Err(); err != nil {
		return nil, err
	}

	caller := issuing.Caller{Requester: req.Requester(), MountPoint: req.MountPoint}
	token, err := b.issuer.Issue(ctx, req.Name, asked, caller, &req.Warnings)
	if err != nil {
		return nil, err
	}
	return b.lease(token, asked.TTL, credsFields.Show(token)), nil
}
