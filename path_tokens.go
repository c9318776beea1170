package keepit

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/ledger"
	"vault-plugin-secrets-keepit/internal/vault/route"
	"vault-plugin-secrets-keepit/internal/vault/server"
)

// shownToken is a token as tokens/ shows it.
type shownToken struct {
	store.Target
	state     store.State
	requester store.Requester

	// A list leaves these out, as it answers from memory.
	singleUse   bool
	leasedUntil time.Time
	entity      server.Entity
}

// tokenBriefFields are those of a list.
var tokenBriefFields = route.Fields[shownToken]{
	route.Shown("token_id", route.Word, func(t *shownToken) string { return t.ID },
		"The token's id, as in its description at Keepit."),
	route.Shown("role", route.Word, func(t *shownToken) string { return t.Role },
		"The role that issued the token; (engine) for the engine's own tokens."),
	route.Shown("state", route.Word, func(t *shownToken) string { return string(t.state) },
		"The token's state. live: under a lease. pending: Keepit's reply is awaited or was lost. "+
			"revoking: to be deleted. out_of_reach: revoked, but the root credential no longer reaches its account."),
	route.Shown("username", route.Word, func(t *shownToken) string { return t.Username },
		"The token's name at Keepit; empty while its state is pending."),
	route.Shown("acl", route.Word, func(t *shownToken) string { return t.ACL },
		"The token's Keepit role."),
	route.Shown("account_id", route.Word, func(t *shownToken) string { return t.AccountID },
		"The Keepit account that has the token."),
	route.Shown("display_name", route.Word, func(t *shownToken) string { return t.requester.DisplayName },
		"The display name of the Vault token that asked for the token."),
	route.Shown("entity_id", route.Word, func(t *shownToken) string { return t.requester.EntityID },
		"The id of the Vault entity that asked for the token, if there was one."),
	route.Shown("issued_at", route.Timestamp, func(t *shownToken) time.Time { return t.IssuedAt },
		"When the token was issued."),
	route.Shown("expires_at", route.Timestamp, func(t *shownToken) time.Time { return t.ExpiresAt },
		"When Keepit ends the token, unless its lease ends first."),
}

var aliasFields = route.Fields[server.Alias]{
	route.Shown("name", route.Word, func(a *server.Alias) string { return a.Name }, ""),
	route.Shown("mount_type", route.Word, func(a *server.Alias) string { return a.MountType }, ""),
	route.Shown("mount_accessor", route.Word, func(a *server.Alias) string { return a.MountAccessor }, ""),
}

var tokenFields = append(route.Fields[shownToken]{
	route.Shown("url", route.Word, func(t *shownToken) string { return string(t.Host) },
		"The Keepit host that has the token."),
	route.Shown("singleuse", route.Flag, func(t *shownToken) bool { return t.singleUse },
		"Whether the token works for one request only."),
	route.Shown("leased_until", route.Timestamp, func(t *shownToken) time.Time { return t.leasedUntil },
		"The latest time at which the token's lease ends, unless it is renewed."),
	route.Shown("entity_name", route.Word, func(t *shownToken) string { return t.entity.Name },
		"The present name of the Vault entity that asked for the token; empty if there was none or it is gone."),
	route.Shown("entity_disabled", route.Flag, func(t *shownToken) bool { return t.entity.Disabled },
		"Whether the Vault entity that asked for the token is now disabled. That does not end its tokens."),
	route.Shown("entity_aliases", route.ListOf(aliasFields),
		func(t *shownToken) []*server.Alias { return t.entity.Aliases },
		"The present aliases of the Vault entity that asked for the token, each with name, mount_type and "+
			"mount_accessor. The name is the user's, the AppRole's or the Kubernetes service account's."),
	route.Shown("request_id", route.Word, func(t *shownToken) string { return t.requester.RequestID },
		"The id of the request for the token in Vault's audit log, which has the lease id."),
}, tokenBriefFields...)

type tokenQuery struct {
	route.Page
	role     string
	account  string
	entityID string
}

var tokenQueryFields = append(route.PageFields(func(q *tokenQuery) *route.Page { return &q.Page }),
	route.Bind("role", route.Word, func(q *tokenQuery) *string { return &q.role },
		"List only this role's tokens.").InQuery(),
	route.Bind("account_id", route.AccountID, func(q *tokenQuery) *string { return &q.account },
		"List only the tokens in this Keepit account, without those in the accounts below it.").InQuery(),
	route.Bind("entity_id", route.Word, func(q *tokenQuery) *string { return &q.entityID },
		"List only the tokens that the Vault entity with this id asked for.").InQuery(),
)

var tokenDeleteFields = route.Fields[bool]{
	route.Bind("force", route.Flag, func(force *bool) *bool { return force },
		"On a delete, remove the record even if the token could not be deleted or the record is damaged. "+
			"Delete the token at Keepit first.").InQuery(),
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
		HelpSynopsis: summary,
		HelpDescription: `Lists tokens by id. key_info says who asked for each, and never has a password.

  vault list -detailed keepit/tokens`,
	}
}

func (b *backend) tokenPath() *framework.Path {
	return &framework.Path{
		Pattern:      "tokens/(?P<id>.+)",
		DisplayAttrs: route.Display("", "token"),
		Fields: tokenDeleteFields.RequestSchemaWith("id",
			"The token's id, its name at Keepit, or its description there. "+
				"The description's first word is enough."),
		Operations: route.Operations{
			logical.ReadOperation: route.Operation(route.ActiveNode, b.readToken,
				"Find who asked for a token.", tokenFields.ResponseSchema()),
			logical.DeleteOperation: route.Operation(route.ActiveNode,
				route.With(tokenDeleteFields, false, b.deleteToken), "End a token at Keepit.", nil),
		},
		HelpSynopsis: "Trace or end one token.",
		HelpDescription: `Give a token's id, or the name or description that Keepit's audit log shows, to
find the role and the Vault identity that asked for it. A delete ends the token
at Keepit, and its lease can then be revoked but not renewed.

  vault read keepit/tokens/$TOKEN_ID
  vault delete keepit/tokens/$TOKEN_ID`,
	}
}

func (b *backend) listTokens(ctx context.Context, _ *route.Request, query tokenQuery) (*logical.Response, error) {
	found, err := b.ledger.Matching(ctx, func(s ledger.Summary) bool {
		return s.ID > query.After &&
			(query.role == "" || s.Role() == query.role) &&
			(query.account == "" || s.Account() == query.account) &&
			(query.entityID == "" || s.Requester().EntityID == query.entityID)
	})
	if err != nil {
		return nil, err
	}
	id := func(s ledger.Summary) string { return s.ID }
	return route.ListPage(query.Page, found, id, func(s ledger.Summary) (map[string]any, error) {
		return tokenBriefFields.Show(&shownToken{Target: s.Target(), state: s.State(), requester: s.Requester()}), nil
	})
}

func (b *backend) readToken(ctx context.Context, req *route.Request) (*logical.Response, error) {
	s, known, err := b.ledger.Trace(ctx, req.Name)
	if err != nil {
		return nil, err
	}
	if !known {
		return b.readOtherToken(ctx, req.Name)
	}
	r, err := b.ledger.Get(ctx, s.Role(), s.ID)
	if r == nil {
		return nil, err
	}
	entity, err := b.view.Entity(r.Requester.EntityID)
	if err != nil {
		req.Warnf("the entity's name and aliases are left out, as the server did not give them: %s", err)
	}
	return tokenFields.Respond(&shownToken{
		Target:      r.Target(),
		state:       r.State,
		requester:   r.Requester,
		singleUse:   r.SingleUse,
		leasedUntil: r.LeasedUntil,
		entity:      entity,
	}, nil)
}

// readOtherToken answers 404 for a token that has no record. Vault's CLI and Go client
// drop the errors of a read's 404 unless its body has another key too, which belongs_to is.
func (b *backend) readOtherToken(ctx context.Context, name string) (*logical.Response, error) {
	path, reason := b.ownerOf(ctx, name)
	if path == "" {
		return nil, nil
	}
	body, err := json.Marshal(map[string]any{"errors": []string{reason}, "belongs_to": path})
	if err != nil {
		return nil, err
	}
	resp := route.Raw("application/json", body)
	resp.Data[logical.HTTPStatusCode] = http.StatusNotFound
	return resp, nil
}

// ownerOf returns the path that manages a token which is the root or a static role's, and a sentence
// that says so. An entry that cannot be read is passed over, as the answer is 404 either way.
func (b *backend) ownerOf(ctx context.Context, name string) (path, reason string) {
	if isRoot, _ := b.inventory.IsRoot(ctx, name); isRoot {
		return "config", fmt.Sprintf("%s is the mount's root credential, which has no lease; "+
			"write to config/rotate-root to change it", problem.Quoted(name))
	}
	roles, _ := b.inventory.StaticRolesWith(ctx, func(r *store.StaticRole) bool { return r.Username == name })
	if len(roles) == 0 {
		return "", ""
	}
	return "static-roles/" + roles[0], fmt.Sprintf("%s belongs to static role %q, and has no lease; "+
		"write to rotate-role/%s to change its password", problem.Quoted(name), roles[0], roles[0])
}

func (b *backend) deleteToken(ctx context.Context, req *route.Request, force bool) (*logical.Response, error) {
	s, known, err := b.ledger.Trace(ctx, req.Name)
	if err != nil {
		return nil, err
	}
	if known {
		return nil, b.revoker.RevokeToken(ctx, s, force, &req.Warnings)
	}
	if _, reason := b.ownerOf(ctx, req.Name); reason != "" {
		return nil, problem.NotFoundf("%s", reason)
	}
	// Silence would let a misspelt name pass for a token that was deleted.
	return nil, problem.NotFoundf("the mount has no token %s; it has already ended, or is not this mount's",
		problem.Quoted(req.Name))
}
