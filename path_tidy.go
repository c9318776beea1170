package keepit

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/text/period"
	"vault-plugin-secrets-keepit/internal/tokens/reconcile"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

// maxReported keeps a report well inside what Vault can carry and audit.
const maxReported = 1000

var defaultTidy = reconcile.TidyRequest{DryRun: true, Buffer: period.Of(5 * time.Minute)}

var tidyFields = route.Fields[reconcile.TidyRequest]{
	route.Bind("dry_run", route.FlagOr(true), func(t *reconcile.TidyRequest) *bool { return &t.DryRun },
		"With true, the default, tidy only reports. With false, it also deletes orphaned tokens at Keepit, "+
			"and the records of tokens that Keepit no longer has."),
	route.Bind("safety_buffer", route.PeriodFrom(0), func(t *reconcile.TidyRequest) *period.Period { return &t.Buffer },
		"Tidy leaves alone the tokens that are younger than this period. The default is 5 minutes, and 0 spares none."),
	route.Bind("account_id", route.AccountID, func(t *reconcile.TidyRequest) *string { return &t.Account },
		"The id of the only Keepit account to compare. By default, tidy compares the mount's account, "+
			"all its subaccounts, and any other account that a role or a record names."),
	route.Bind("after", route.AccountID, func(t *reconcile.TidyRequest) *string { return &t.After },
		"Compare only the accounts whose ids sort after this one. "+
			"Give the resume_after of a tidy that ran out of time."),
}

var discrepancyFields = route.Fields[reconcile.Discrepancy]{
	route.Shown("token_id", route.Word, func(d *reconcile.Discrepancy) string { return d.ID }, ""),
	route.Shown("role", route.Word, func(d *reconcile.Discrepancy) string { return d.Role }, ""),
	route.Shown("username", route.Word, func(d *reconcile.Discrepancy) string { return d.Username }, ""),
	route.Shown("account_id", route.Word, func(d *reconcile.Discrepancy) string { return d.Account }, ""),
	route.Shown("detail", route.Word, func(d *reconcile.Discrepancy) string { return d.Detail }, ""),
	route.Shown("cleaned", route.Flag, func(d *reconcile.Discrepancy) bool { return d.Cleaned }, ""),
}

var discrepancyColumns = append(route.Fields[reconcile.Discrepancy]{
	route.Shown("finding", route.Word, func(d *reconcile.Discrepancy) string { return d.Finding }, ""),
}, discrepancyFields[1:]...)

// reported declares a list of discrepancies and its count.
func reported(name, help string) route.Fields[reconcile.TidyReport] {
	first := func(t *reconcile.TidyReport) []*reconcile.Discrepancy {
		found := t.Found(name)
		return found[:min(len(found), maxReported)]
	}
	return route.Fields[reconcile.TidyReport]{
		route.Shown(name, route.ListOf(discrepancyFields), first, help+" At most 1000 are shown."),
		route.Shown(name+"_count", route.Count, func(t *reconcile.TidyReport) int { return len(t.Found(name)) },

			"How many tokens are "+name+", including any that are not shown."),
	}
}

var tidyReportFields = slices.Concat(
	route.Fields[reconcile.TidyReport]{
		route.Shown("dry_run", route.Flag, func(t *reconcile.TidyReport) bool { return t.DryRun },
			"Whether this tidy only reported, and changed nothing."),
		route.Shown("accounts", route.Words, func(t *reconcile.TidyReport) []string { return t.Accounts },
			"The accounts that were compared."),
		route.Shown("accounts_failed", route.Words, func(t *reconcile.TidyReport) []string { return t.Failed },
			"The accounts that could not be compared. The warnings say why."),
		route.Shown("accounts_out_of_reach", route.Words,
			func(t *reconcile.TidyReport) []string { return t.OutOfReach },
			"The accounts that a role or a record names, and that were deleted at Keepit or have moved away."),
		route.Shown("accounts_left", route.Words, func(t *reconcile.TidyReport) []string { return t.Left },
			"The accounts for which there was no time."),
		route.Shown("resume_after", route.Word, func(t *reconcile.TidyReport) string { return t.ResumeAfter },
			"This is set if time ran out. Send the request again with this value as after, until it is empty."),
		route.Shown("verdict", route.Word, (*reconcile.TidyReport).Verdict,
			"The report in one word: clean, cleaned, incomplete (something was not compared) or attention."),
		route.Shown("summary", route.Word, (*reconcile.TidyReport).Summary,
			"The report in one line. The warnings say what to do."),
		route.Shown("cleaned_count", route.Count, (*reconcile.TidyReport).Cleaned,
			"How many orphaned and gone tokens were cleaned up."),
	},
	reported(reconcile.Orphaned, "Tokens with this mount's marker and no record."),
	reported(reconcile.Gone, "Records whose token Keepit no longer has."),
	reported(reconcile.Changed, "Tokens whose acl, expiry or name was changed at Keepit. They are only reported."),
	reported(reconcile.Skipped, "Tokens that would be orphaned, gone or changed, but are inside safety_buffer, "+
		"and leased tokens whose account lists no API token at all."),
)

func (b *backend) tidyPaths() []*framework.Path {
	tokenID := func(d *reconcile.Discrepancy) string { return d.ID }
	return []*framework.Path{{
		Pattern:      "tidy",
		DisplayAttrs: route.Display("tidy", ""),
		Fields:       tidyFields.RequestSchema(),
		Operations: route.Operations{
			logical.UpdateOperation: route.Operation(route.ActiveNode, route.With(tidyFields, defaultTidy, b.writeTidy),
				"Compare Keepit with the mount's records.", tidyReportFields.ResponseSchema()),
		},
		HelpSynopsis: "Compare Keepit with the mount's records.",
		HelpDescription: `Finds the tokens on which Keepit and the mount's records disagree. Run it after
restoring a Vault snapshot: first to see the report, and then to clean up.

  vault write -f keepit/tidy
  vault write keepit/tidy dry_run=false

With many accounts or a low rate_limit, time may run out. The reply then has a
resume_after. Send the request again with that value as after.

Never use dry_run=false on a copy of a Vault whose original is still in use. The
copy has the same marker, and would delete every token that the original has
issued since. Setting site on config prevents that.`,
	}, route.ListRoute{
		Pattern: "tidy/$",
		Noun:    "tidy-findings",
		Node:    route.ActiveNode,
		Handler: route.Table(b.reconciler.LastFindings, tokenID, discrepancyColumns),
		Summary: "List the findings of the last tidy.",
		Help: `Shows all findings of the last tidy since the plugin started, as a table. It
does not run tidy again.

  vault list -detailed keepit/tidy`,
		Keys:    "The tokens' ids.",
		KeyInfo: "Each token's finding, role, username, account_id, detail and whether it was cleaned.",
	}.Path()}
}

func (b *backend) writeTidy(
	ctx context.Context, req *route.Request, asked reconcile.TidyRequest,
) (*logical.Response, error) {
	return tidyReportFields.Respond(b.reconciler.Tidy(ctx, asked, &req.Warnings))
}
