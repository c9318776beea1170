package keepit

import (
	"cmp"
	"context"
	"maps"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/tokens/reconcile"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

type accountQuery struct {
	route.Page
	account string
	all     bool
}

func accountQueryFields(name, help string) route.Fields[accountQuery] {
	return append(route.PageFields(func(q *accountQuery) *route.Page { return &q.Page }),
		route.Bind(name, route.AccountID, func(q *accountQuery) *string { return &q.account }, help).InQuery())
}

var subaccountQueryFields = accountQueryFields("parent",
	"The account whose children are listed. By default, the mount's.")

var subaccountFields = route.Fields[keepitapi.Account]{
	route.Shown("name", route.Word, func(a *keepitapi.Account) string { return a.Name }, ""),
	route.Shown("company", route.Word, func(a *keepitapi.Account) string { return a.Company }, ""),
	route.Shown("parent", route.Word, func(a *keepitapi.Account) string { return a.Parent }, ""),
}

var unmanagedQueryFields = append(accountQueryFields("account_id", "The account to look in. By default, the mount's."),
	route.Bind("all_accounts", route.Flag, func(q *accountQuery) *bool { return &q.all },
		"true looks in every account that tidy does. "+
			"Keys are then <account id>/<name>, and after may be an account id.").InQuery())

var unmanagedFields = route.Fields[reconcile.UnmanagedToken]{
	route.Shown("description", route.Word, func(s *reconcile.UnmanagedToken) string { return s.About.Descr }, ""),
	route.Shown("acl", route.Word, func(s *reconcile.UnmanagedToken) string { return s.ACL.Value() }, ""),
	route.Shown("owner", route.Word, func(s *reconcile.UnmanagedToken) string { return s.About.Owner }, ""),
	route.Shown("created_at", route.Timestamp, func(s *reconcile.UnmanagedToken) time.Time { return s.Created }, ""),
	route.Shown("expires_at", route.Word, func(s *reconcile.UnmanagedToken) string { return s.Expiry }, ""),
	route.Shown("last_used_at", route.Timestamp,
		func(s *reconcile.UnmanagedToken) time.Time { return s.LastUse }, ""),
	route.Shown("other_mount", route.Flag, func(s *reconcile.UnmanagedToken) bool { return s.OtherMount }, ""),
	route.Shown("orphan", route.Flag, func(s *reconcile.UnmanagedToken) bool { return s.Orphan }, ""),
}

var unmanagedAnywhereFields = append(route.Fields[reconcile.UnmanagedToken]{
	route.Shown("account_id", route.Word, func(s *reconcile.UnmanagedToken) string { return s.Account }, ""),
}, unmanagedFields...)

var coverageFields = route.Fields[reconcile.Coverage]{
	route.Shown("accounts_failed", route.Words, func(c *reconcile.Coverage) []string { return c.Failed },
		"With all_accounts, those that could not be listed. Warnings say why."),
	route.Shown("resume_after", route.Word, func(c *reconcile.Coverage) string { return c.ResumeAfter },
		"With all_accounts, the after with which to go on if time ran out."),
}

func (b *backend) accountPaths() []*framework.Path {
	unmanagedReply := route.ListSchema("The tokens' names at Keepit.",
		"Each token's description, acl, owner, created_at, expires_at (or never), last_used_at, "+
			"other_mount (it has another mount's marker) and orphan (it has this mount's, and no record); "+
			"with all_accounts, also its account_id.")
	maps.Copy(unmanagedReply, coverageFields.ResponseSchema())
	return []*framework.Path{{
		Pattern:      "accounts/?$",
		DisplayAttrs: route.Display("", "accounts"),
		Fields:       subaccountQueryFields.RequestSchema(),
		Operations: route.Operations{
			logical.ListOperation: route.Operation(route.ActiveNode,
				route.With(subaccountQueryFields, accountQuery{}, b.listAccounts),
				"List an account's subaccounts.",
				route.ListSchema("The subaccounts' ids.", "Each subaccount's name, company and parent.")),
		},
		HelpSynopsis:    "List an account's subaccounts.",
		HelpDescription: "Asks Keepit for the direct children of the mount's account, or of parent.",
	}, {
		Pattern:      "unmanaged/?$",
		DisplayAttrs: route.Display("", "unmanaged-tokens"),
		Fields:       unmanagedQueryFields.RequestSchema(),
		Operations: route.Operations{
			logical.ListOperation: route.Operation(route.ActiveNode,
				route.With(unmanagedQueryFields, accountQuery{}, b.listUnmanaged),
				"List the API tokens that the mount does not manage.", unmanagedReply),
		},
		HelpSynopsis: "List the API tokens that the mount does not manage.",
		HelpDescription: `Lists an account's secondary tokens, less the mount's leases, static roles and
root. Keepit's listing has browser sessions among them. It changes nothing.`,
	}}
}

func (b *backend) listAccounts(ctx context.Context, _ *route.Request, query accountQuery) (*logical.Response, error) {
	conn, err := b.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	accounts, err := conn.Client.ListAccounts(ctx, cmp.Or(query.account, conn.AccountID))
	if query.account != "" && keepitapi.IsRefusal(err) {
		return nil, problem.Invalidf("parent: %w", err)
	} else if err != nil {
		return nil, err
	}
	id := func(a keepitapi.Account) string { return a.ID }
	return route.ListPage(query.Page, accounts, id, func(a keepitapi.Account) (map[string]any, error) {
		return subaccountFields.Show(&a), nil
	})
}

func (b *backend) listUnmanaged(
	ctx context.Context, req *route.Request, query accountQuery,
) (*logical.Response, error) {
	if query.all {
		return b.listUnmanagedEverywhere(ctx, query, &req.Warnings)
	}
	tokens, err := b.reconciler.Unmanaged(ctx, query.account)
	if err != nil {
		return nil, err
	}
	name := func(s *reconcile.UnmanagedToken) string { return s.Name }
	return route.ListRows(query.Page, tokens, name, unmanagedFields)
}

func (b *backend) listUnmanagedEverywhere(
	ctx context.Context, query accountQuery, w *problem.Warnings,
) (*logical.Response, error) {
	if query.account != "" {
		return nil, problem.Invalidf("give either all_accounts or account_id")
	}
	tokens, coverage, err := b.reconciler.UnmanagedEverywhere(ctx, query.After, w)
	if err != nil {
		return nil, err
	}
	resp, err := route.ListRows(query.Page, tokens, (*reconcile.UnmanagedToken).Key, unmanagedAnywhereFields)
	if err == nil {
		maps.Copy(resp.Data, coverageFields.Show(&coverage))
	}
	return resp, err
}
