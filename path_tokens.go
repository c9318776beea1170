package keepit

import (
	"context"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

// shownToken is a token as tokens/ shows it.
type shownToken struct {
	store.Target
	state     store.State
	requester store.Requester

	// A list leaves these out, as it answers from memory.
	singleUse   bool
	leasedUntil time.Time
}

// tokenBriefFields are those of a list.
var tokenBriefFields = route.Fields[shownToken]{
	route.Shown("token_id", route.Word, func(t *shownToken) string { return t.ID },
		"The token's id, as in its description at Keepit."),
	route.Shown("role", route.Word, func(t *shownToken) string { return t.Role },
		"The role that issued it; (engine) for the engine's own tokens."),
	route.Shown("state", route.Word, func(t *shownToken) string { return string(t.state) },
		"live: under a lease. pending: Keepit's reply is awaited or was lost. revoking: to be deleted."),
	route.Shown("username", route.Word, func(t *shownToken) string { return t.Username },
		"Its name at Keepit; empty while it is pending."),
	route.Shown("acl", route.Word, func(t *shownToken) string { return t.ACL },
		"Its Keepit role."),
	route.Shown("account_id", route.Word, func(t *shownToken) string { return t.AccountID },
		"The account that it is for."),
	route.Shown("display_name", route.Word, func(t *shownToken) string { return t.requester.DisplayName },
		"The display name of the Vault token that asked."),
	route.Shown("issued_at", route.Timestamp, func(t *shownToken) time.Time { return t.IssuedAt },
		"When it was issued."),
	route.Shown("expires_at", route.Timestamp, func(t *shownToken) time.Time { return t.ExpiresAt },
		"When Keepit ends it, unless its lease ends first."),
}

var tokenFields = append(route.Fields[shownToken]{
	route.Shown("url", route.Word, func(t *shownToken) string { return string(t.Host) },
		"The Keepit host that has it."),
	route.Shown("singleuse", route.Flag, func(t *shownToken) bool { return t.singleUse },
		"Whether it works for one request only."),
	route.Shown("leased_until", route.Timestamp, func(t *shownToken) time.Time { return t.leasedUntil },
		"The latest that its lease ends unless it is renewed."),
	route.Shown("entity_id", route.Word, func(t *shownToken) string { return t.requester.EntityID },
		"The Vault entity that asked, if there was one."),
	route.Shown("request_id", route.Word, func(t *shownToken) string { return t.requester.RequestID },
		"The request's id in Vault's audit log, which has the lease id."),
}, tokenBriefFields...)

type tokenQuery struct {
	route.Page
	role    string
	account string
}

var tokenQueryFields = append(route.PageFields(func(q *tokenQuery) *route.Page { return &q.Page }),
	route.Bind("role", route.Word, func(q *tokenQuery) *string { return &q.role },
		"List only this role's tokens.").InQuery(),
	route.Bind("account_id", route.AccountID, func(q *tokenQuery) *string { return &q.account },
		"List only this account's tokens.").InQuery(),
)

var tokenDeleteFields = route.Fields[bool]{
	route.Bind("force", route.Flag, func(force *bool) *bool { return force },
		"Drop the record even if the token could not be deleted, after deleting it at Keepit by hand.").InQuery(),
}

func (b *backend) tokenPaths() []*framework.Path {
	return []*framework.Path{b.tokenListPath(), b.tokenPath()}
}

func (b *backend) tokenListPath() *framework.Path {
	const summary = "List the tokens that the mount has issued and not yet deleted."
	list := route.With(tokenQueryFields, tokenQuery{}, b.listTokens)
	reply := route.ListSchema("The tokens' ids.", "Each token's role, state, name, acl, account, requester and times.")
	return &framework.Path{
		Pattern:      "tokens/?$",
		DisplayAttrs: route.Display("", "tokens"),
		Fields:       tokenQueryFields.RequestSchema(),
		Operations: route.Operations{
			logical.ListOperation: route.Operation(route.ActiveNode, list, summary, reply),
		},
		HelpSynopsis:    summary,
		HelpDescription: "Lists tokens by id. key_info says who asked for each, and never has a password.",
	}
}

func (b *backend) tokenPath() *framework.Path {
	return &framework.Path{
		Pattern:      "tokens/(?P<id>.+)",
		DisplayAttrs: route.Display("", "token"),
		Fields: tokenDeleteFields.RequestSchemaWith("id",
			"The token's id, its name at Keepit, or its description there. That one's first word is enough."),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.ActiveNode, b.readToken,
				"Find who asked for a token.", tokenFields.ResponseSchema()),
			logical.DeleteOperation: route.Operation(route.ActiveNode,
				route.With(tokenDeleteFields, false, b.deleteToken), "End a token at Keepit.", nil),
		},
		HelpSynopsis: "Trace or end one token.",
		HelpDescription: `Finds the role and the Vault identity behind a name or a description from
Keepit's audit log. Delete ends the token at Keepit; its lease can then be
revoked, but not renewed.`,
	}
}

func (b *backend) listTokens(ctx context.Context, _ *route.Request, query tokenQuery) (*logical.Response, error) {
	found, err := b.ledger.Matching(ctx, func(s ledger.Summary) bool {
		return s.ID > query.After &&
			(query.role == "" || s.Role() == query.role) &&
			(query.account == "" || s.Account() == query.account)
	})
	if err != nil {
		return nil, err
	}
	id := func(s ledger.Summary) string { return s.ID }
	return route.ListPage(query.Page, found, id, func(s ledger.Summary) (map[string]any, error) {
		requester := store.Requester{DisplayName: s.DisplayName()}
		return tokenBriefFields.Show(&shownToken{Target: s.Target(), state: s.State(), requester: requester}), nil
	})
}

func (b *backend) readToken(ctx context.Context, req *route.Request) (*logical.Response, error) {
	r, err := b.ledger.Trace(ctx, req.Name)
	if r == nil {
		return nil, err
	}
	return tokenFields.Respond(&shownToken{
		Target:      r.Target(),
		state:       r.State,
		requester:   r.Requester,
		singleUse:   r.SingleUse,
		leasedUntil: r.LeasedUntil,
	}, nil)
}

func (b *backend) deleteToken(ctx context.Context, req *route.Request, force bool) (*logical.Response, error) {
	r, err := b.ledger.Trace(ctx, req.Name)
	if err != nil {
		return nil, err
	}
	if r == nil {
		// Silence would let a misspelt name pass for a token that was deleted.
		return nil, problem.NotFoundf("the mount has no token %s; it has already ended, or is not this mount's",
			problem.Quoted(req.Name))
	}
	return nil, b.revoker.RevokeToken(ctx, r, force, &req.Warnings)
}
