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
		"How long the lease lasts until it is renewed, such as 15m. It can only shorten the role's ttl.").InQuery(),
	route.Bind("lifetime", route.Lifetime,
		func(r *grant.Request) *period.Period { return &r.Lifetime },
		"How long the token lives at Keepit, from 10 seconds. "+
			"It can only shorten the life that the role gives.").InQuery(),
	route.Bind("expires", route.Timestamp,
		func(r *grant.Request) *time.Time { return &r.Expires },
		"When the token ends at Keepit, in RFC 3339. "+
			"It can only be earlier than the end that the role gives.").InQuery(),
	route.Bind("singleuse", route.OptionalFlag,
		func(r *grant.Request) **bool { return &r.SingleUse },
		"Set this to true for a token that works for one request only. Its lease cannot be renewed.").InQuery(),
	route.Bind("acl", route.Word,
		func(r *grant.Request) *string { return &r.ACL },
		"The Keepit role that the token gets in place of the role's acl. "+
			"It must be in the role's allowed_acls.").InQuery(),
	route.Bind("descr", route.Descr,
		func(r *grant.Request) *string { return &r.Descr },
		"The token's description at Keepit, in place of the role's descr. "+
			"It is plain text, and not a template.").InQuery(),
}

var credsFields = route.Fields[mint.Minted]{
	route.Shown("username", route.Word, func(m *mint.Minted) string { return m.Username },
		"The name of the Keepit API token, for HTTP Basic authentication."),
	route.Shown("password", route.Word, func(m *mint.Minted) string { return m.Password },
		"The password of the Keepit API token in username.").Sensitive(),
	route.Shown("url", route.Word, func(m *mint.Minted) string { return string(m.Host) },
		"The base URL of Keepit's API."),
	route.Shown("host", route.Word, func(m *mint.Minted) string { return m.Host.Hostname() },
		"The host name of Keepit's API without a scheme, as Keepit's sample scripts take it."),
	route.Shown("region", route.Word, func(m *mint.Minted) string { return m.Host.Region() },
		"The Keepit region, such as dk-co. It is empty for a host outside keepit.com."),
	route.Shown("account_id", route.Word, func(m *mint.Minted) string { return m.AccountID },
		"The id of the Keepit account that the token is for."),
	route.Shown("acl", route.Word, func(m *mint.Minted) string { return m.ACL },
		"The Keepit role that the token has, such as Audit."),
	route.Shown("singleuse", route.Flag, func(m *mint.Minted) bool { return m.SingleUse },
		"Whether the token works for one request only."),
	route.Shown("expires_at", route.Timestamp, func(m *mint.Minted) time.Time { return m.ExpiresAt },
		"When Keepit ends the token, unless its lease ends first."),
	route.Shown("token_id", route.Word, func(m *mint.Minted) string { return m.ID },
		"The id under which tokens/ shows the token. It is not a secret."),
}

func (b *backend) credsPaths() []*framework.Path {
	const nameHelp = "The name of the role that issues the token. Letter case matters."
	inAccount := credsRequestFields.RequestSchemaWith("name", nameHelp)
	maps.Copy(inAccount, route.Captured("account_id",
		"The id of the Keepit account for the token. The role's allowed_account_ids must allow it, letter for letter."))
	return []*framework.Path{{
		Pattern:      "creds/(?P<name>[^/]+)/(?P<account_id>.+)",
		DisplayAttrs: route.Display("generate", "account-credentials"),
		Fields:       inAccount,
		Operations: credsOperations(b.readCreds, "account-credentials",
			"Issue a token in one of the role's accounts."),
		HelpSynopsis: "Issue a Keepit token in one of the role's accounts.",
		HelpDescription: `Every read or write makes a new token in the account that the path names, and
the token is deleted when its lease ends. The role's allowed_account_ids must
allow the account. Because the account is in the path, a policy can allow or
deny it, and its leases share a prefix.

  vault read keepit/creds/backup-reader/5t1sbe-s6zsgx-rtutxq`,
	}, {
		Pattern:      "creds/(?P<name>.+)",
		DisplayAttrs: route.Display("generate", "credentials"),
		Fields:       credsRequestFields.RequestSchemaWith("name", nameHelp),
		Operations:   credsOperations(b.readCreds, "credentials", "Issue a Keepit token under a lease."),
		HelpSynopsis: "Issue a Keepit token under a lease.",
		HelpDescription: `Every read or write makes a new token, which is deleted when its lease ends.
All fields are optional, and can only narrow what the role grants.

  vault read keepit/creds/backup-reader
  vault read keepit/creds/backup-reader lifetime=15m`,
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
