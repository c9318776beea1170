package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/text/period"
	"vault-plugin-secrets-keepit/internal/tokens"
)

var wishFields = fields[grant.Wish]{
	bind("ttl", periodFrom(time.Second), func(w *grant.Wish) *period.Period { return &w.Ttl },
		"A shorter lease than the role's.").inQuery(),
	bind("lifetime", lifetimePeriod, func(w *grant.Wish) *period.Period { return &w.Lifetime },
		"A shorter life for the token than the role's. From 10 seconds.").inQuery(),
	bind("expires", timestamp, func(w *grant.Wish) *time.Time { return &w.Expires },
		"An earlier end for the token than the role's, in RFC 3339.").inQuery(),
	bind("singleuse", optionalFlag, func(w *grant.Wish) **bool { return &w.SingleUse },
		"true for a token that works for one request only.").inQuery(),
	bind("acl", word, func(w *grant.Wish) *string { return &w.ACL },
		"One of the role's allowed_acls, in place of its acl.").inQuery(),
	bind("descr", descrText, func(w *grant.Wish) *string { return &w.Descr },
		"The token's description at Keepit, in place of the role's. It is text, not a template.").inQuery(),
}

var credsFields = fields[tokens.Minted]{
	shown("username", word, func(m *tokens.Minted) string { return m.Username }, "The token's name, for HTTP Basic authentication."),
	shown("password", word, func(m *tokens.Minted) string { return m.Password }, "The token's password.").sensitive(),
	shown("url", word, func(m *tokens.Minted) string { return string(m.Host) }, "The base URL of Keepit's API."),
	shown("region", word, func(m *tokens.Minted) string { return m.Host.Region() }, "The Keepit region; empty for a host outside keepit.com."),
	shown("account_id", word, func(m *tokens.Minted) string { return m.AccountID }, "The account that the token is for."),
	shown("acl", word, func(m *tokens.Minted) string { return m.ACL }, "The token's Keepit role."),
	shown("singleuse", boolean, func(m *tokens.Minted) bool { return m.SingleUse }, "Whether the token works for one request only."),
	shown("expires_at", timestamp, func(m *tokens.Minted) time.Time { return m.ExpiresAt }, "When Keepit ends the token, unless its lease ends first."),
	shown("token_id", word, func(m *tokens.Minted) string { return m.ID }, "The token's key under tokens/. It is no secret."),
}

func (b *backend) credsPaths() []*framework.Path {
	read := operation(activeNode, b.readCreds, "Issue a Keepit token under a lease.", credsFields.responseSchema())
	write := *read
	write.DisplayAttrs = display("generate", "credentials-with-parameters")
	return []*framework.Path{{
		Pattern:      "creds/(?P<name>.+)",
		DisplayAttrs: display("generate", "credentials"),
		Fields:       wishFields.requestSchemaWith("name", "The role's name. Letter case matters."),
		Operations:   operations{logical.ReadOperation: read, logical.UpdateOperation: &write},
		HelpSynopsis: "Issue a Keepit token under a lease.",
		HelpDescription: `Every read or write makes a new token, which is deleted when its lease ends.
The fields can only narrow what the role grants.`,
	}}
}

func (b *backend) readCreds(ctx context.Context, req *request) (*logical.Response, error) {
	var asked grant.Wish
	if err := wishFields.apply(&asked, req).Err(); err != nil {
		return nil, err
	}
	r, err := b.roles.Find(ctx, req.name)
	if err != nil {
		return nil, err
	}
	if r == nil {
		return nil, problem.Invalidf("there is no role %q; letter case matters", req.name)
	}
	token, err := b.issuing.Issue(ctx, r, asked, tokens.Caller{Requester: req.requester(), MountPoint: req.MountPoint}, &req.Warnings)
	if err != nil {
		return nil, err
	}
	return b.lease(token, asked.Ttl, credsFields.show(token)), nil
}
