package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/ledger"
	"vault-plugin-secrets-keepit/internal/problem"
	"vault-plugin-secrets-keepit/internal/store"
)

// tokenBriefFields is what a list shows, from memory alone.
var tokenBriefFields = fields[store.Record]{
	shown("token_id", word, func(r *store.Record) string { return r.ID }, "The token's id, as in its description at Keepit."),
	shown("role", word, func(r *store.Record) string { return r.Role }, "The role that issued it; (engine) for the engine's own tokens."),
	shown("state", word, func(r *store.Record) string { return string(r.State) },
		"live: under a lease. pending: Keepit's reply is awaited or was lost. revoking: to be deleted."),
	shown("username", word, func(r *store.Record) string { return r.Username }, "Its name at Keepit; empty while it is pending."),
	shown("acl", word, func(r *store.Record) string { return r.ACL }, "Its Keepit role."),
	shown("account_id", word, func(r *store.Record) string { return r.AccountID }, "The account that it is for."),
	shown("display_name", word, func(r *store.Record) string { return r.Requester.DisplayName }, "The display name of the Vault token that asked."),
	shown("issued_at", timestamp, func(r *store.Record) time.Time { return r.IssuedAt }, "When it was issued."),
	shown("expires_at", timestamp, func(r *store.Record) time.Time { return r.ExpiresAt }, "When Keepit ends it, unless its lease ends first."),
}

var tokenFields = append(fields[store.Record]{
	shown("url", word, func(r *store.Record) string { return string(r.Host) }, "The Keepit host that has it."),
	shown("singleuse", boolean, func(r *store.Record) bool { return r.SingleUse }, "Whether it works for one request only."),
	shown("leased_until", timestamp, func(r *store.Record) time.Time { return r.LeasedUntil }, "The latest that its lease ends unless it is renewed."),
	shown("entity_id", word, func(r *store.Record) string { return r.Requester.EntityID }, "The Vault entity that asked, if there was one."),
	shown("request_id", word, func(r *store.Record) string { return r.Requester.RequestID }, "The request's id in Vault's audit log, which has the lease id."),
}, tokenBriefFields...)

type tokenQuery struct {
	page
	role string
}

var tokenQueryFields = append(pageFields(func(q *tokenQuery) *page { return &q.page }),
	bind("role", word, func(q *tokenQuery) *string { return &q.role }, "List only this role's tokens.").inQuery())

var tokenDeleteFields = fields[bool]{
	bind("force", boolean, func(force *bool) *bool { return force },
		"Drop the record even if the token could not be deleted, after deleting it at Keepit by hand.").inQuery(),
}

func (b *backend) tokenPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "tokens/?$",
		DisplayAttrs: display("", "tokens"),
		Fields:       tokenQueryFields.requestSchema(),
		Operations: operations{
			logical.ListOperation: operation(activeNode, b.listTokens, "List the tokens that the mount has issued and not yet deleted.",
				listSchema("The tokens' ids.", "Each token's role, state, name, acl, account, requester and times.")),
		},
		HelpSynopsis:    "List the tokens that the mount has issued and not yet deleted.",
		HelpDescription: "Lists tokens by id. key_info says who asked for each, and never has a password.",
	}, {
		Pattern:      "tokens/(?P<id>.+)",
		DisplayAttrs: display("", "token"),
		Fields:       tokenDeleteFields.requestSchemaWith("id", "The token's id, its name at Keepit, or its description there."),
		Operations: operations{
			logical.ReadOperation:   operation(activeNode, b.readToken, "Find who asked for a token.", tokenFields.responseSchema()),
			logical.DeleteOperation: operation(activeNode, b.deleteToken, "End a token at Keepit.", nil),
		},
		HelpSynopsis: "Trace or end one token.",
		HelpDescription: `Finds the role and the Vault identity behind a name or a description from
Keepit's audit log. Delete ends the token at Keepit; its lease can then be
revoked, but not renewed.`,
	}}
}

func (b *backend) listTokens(ctx context.Context, req *request) (*logical.Response, error) {
	var query tokenQuery
	if err := tokenQueryFields.apply(&query, req).Err(); err != nil {
		return nil, err
	}
	found, err := b.ledger.Matching(ctx, func(e ledger.Summary, _ bool) bool {
		return e.ID > query.after && (query.role == "" || e.Role() == query.role)
	})
	if err != nil {
		return nil, err
	}
	return listPage(query.page, found, func(s ledger.Summary) string { return s.ID }, func(s ledger.Summary) (map[string]any, error) {
		return tokenBriefFields.show(s.Record()), nil
	})
}

func (b *backend) readToken(ctx context.Context, req *request) (*logical.Response, error) {
	r, err := b.ledger.Trace(ctx, req.name)
	if r == nil {
		return nil, err
	}
	return tokenFields.respond(r), nil
}

func (b *backend) deleteToken(ctx context.Context, req *request) (*logical.Response, error) {
	var force bool
	if err := tokenDeleteFields.apply(&force, req).Err(); err != nil {
		return nil, err
	}
	r, err := b.ledger.Trace(ctx, req.name)
	if err != nil {
		return nil, err
	}
	if r == nil {
		// Silence would let a misspelt name pass for a token that was ended.
		return nil, problem.NotFoundf("the mount has no token %s; it has already ended, or is not this mount's", problem.Quoted(req.name))
	}
	return nil, b.revoker.End(ctx, r, force, &req.Warnings)
}
