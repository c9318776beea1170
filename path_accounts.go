package keepit

import (
	"cmp"
	"context"
	"maps"
	"slices"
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
	account        string
	all            bool
	includeManaged bool
}

func (q accountQuery) request() reconcile.UnmanagedRequest {
	return reconcile.UnmanagedRequest{
		Account:        q.account,
		After:          q.After,
		Limit:          q.Limit,
		IncludeManaged: q.includeManaged,
	}
}

func accountQueryFields(name, help string) route.Fields[accountQuery] {
	return append(route.PageFields(func(q *accountQuery) *route.Page { return &q.Page }),
		route.Bind(name, route.AccountID, func(q *accountQuery) *string { return &q.account }, help).InQuery())
}

var subaccountQueryFields = accountQueryFields("parent",
	"The id of the Keepit account whose subaccounts are listed. By default, it is the mount's account.")

var subaccountFields = route.Fields[keepitapi.Account]{
	route.Shown("name", route.Word, func(a *keepitapi.Account) string { return a.Name }, ""),
	route.Shown("company", route.Word, func(a *keepitapi.Account) string { return a.Company }, ""),
	route.Shown("parent", route.Word, func(a *keepitapi.Account) string { return a.Parent }, ""),
}

var unmanagedQueryFields = append(accountQueryFields("account_id",
	"The id of the Keepit account whose tokens are listed. By default, it is the mount's account."),
	route.Bind("all_accounts", route.Flag, func(q *accountQuery) *bool { return &q.all },
		"true lists the tokens of the mount's account, of all its subaccounts, and of any other account that a "+
			"role or a record names. Keys are then <account id>/<name>, and after may be an account id.").InQuery(),
	route.Bind("include_managed", route.Flag, func(q *accountQuery) *bool { return &q.includeManaged },
		"true also lists the tokens that the mount manages, with managed=true, "+
			"to show their acl and last use at Keepit.").InQuery())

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

// unmanagedColumns adds the columns that only some queries have.
func unmanagedColumns(query accountQuery) route.Fields[reconcile.UnmanagedToken] {
	columns := slices.Clone(unmanagedFields)
	if query.all {
		columns = append(columns,
			route.Shown("account_id", route.Word, func(s *reconcile.UnmanagedToken) string { return s.Account }, ""))
	}
	if query.includeManaged {
		columns = append(columns,
			route.Shown("managed", route.Flag, func(s *reconcile.UnmanagedToken) bool { return s.Managed }, ""))
	}
	return columns
}

var coverageFields = route.Fields[reconcile.Coverage]{
	route.Shown("accounts_failed", route.Words, func(c *reconcile.Coverage) []string { return c.Failed },
		"With all_accounts, the accounts whose tokens Keepit failed to list. The warnings say why."),
	route.Shown("accounts_out_of_reach", route.Words, func(c *reconcile.Coverage) []string { return c.OutOfReach },
		"With all_accounts, the accounts that a role or a record names, and that were deleted or have moved away."),
	route.Shown("resume_after", route.Word, func(c *reconcile.Coverage) string { return c.ResumeAfter },
		"With all_accounts, this is set if time ran out. Send the request again with this value as after."),
}

func (b *backend) accountPaths() []*framework.Path {
	unmanagedReply := route.ListSchema("The tokens' names at Keepit.",
		"Each token's description, acl, owner, created_at, expires_at (or never), last_used_at, "+
			"other_mount (it has another mount's marker) and orphan (it has this mount's, and no record); "+
			"with all_accounts, also its account_id, and with include_managed, whether it is managed.")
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
		HelpSynopsis: "List an account's subaccounts.",
		HelpDescription: `Asks Keepit for the direct subaccounts of the mount's account, or of the
account in parent. A provider's customers are its subaccounts, and their ids go
into a role's allowed_account_ids.

  vault list -detailed keepit/accounts`,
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
		HelpDescription: `Lists the API tokens in a Keepit account, other than the mount's leased tokens,
its static roles' tokens and its root credential. Keepit lists browser sessions
as API tokens, so they appear too. Nothing is changed.

  vault list -detailed keepit/unmanaged

vault list sends no fields. To look in every account, use vault read:

  vault read -format=json keepit/unmanaged list=true all_accounts=true`,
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
	tokens, err := b.reconciler.Unmanaged(ctx, query.request())
	if err != nil {
		return nil, err
	}
	name := func(s *reconcile.UnmanagedToken) string { return s.Name }
	return route.ListRows(query.Page, tokens, name, unmanagedColumns(query))
}

func (b *backend) listUnmanagedEverywhere(
	ctx context.Context, query accountQuery, w *problem.Warnings,
) (*logical.Response, error) {
	if query.account != "" {
		return nil, problem.Invalidf("give either all_accounts or account_id, but not both")
	}
	tokens, coverage, err := b.reconciler.UnmanagedEverywhere(ctx, query.request(), w)
	if err != nil {
		return nil, err
	}
	resp, err := route.ListRows(query.Page, tokens, (*reconcile.UnmanagedToken).Key, unmanagedColumns(query))
	if err != nil {
		return nil, err
	}
	maps.Copy(resp.Data, coverageFields.Show(&coverage))
	return resp, nil
}
