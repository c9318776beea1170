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
		"true (the default) only reports. false also deletes orphaned tokens and drops the records of gone ones."),
	route.Bind("safety_buffer", route.PeriodFrom(0), func(t *reconcile.TidyRequest) *period.Period { return &t.Buffer },
		"Tokens newer than this are left alone. 5 minutes by default; 0 is none."),
	route.Bind("account_id", route.AccountID, func(t *reconcile.TidyRequest) *string { return &t.Account },
		"The only account to compare. By default, the mount's, all subaccounts, "+
			"and any other that a role or a record names."),
	route.Bind("after", route.AccountID, func(t *reconcile.TidyRequest) *string { return &t.After },
		"Compare only the accounts whose ids sort after this one: "+
			"the resume_after of a tidy that ran out of time."),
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
			"How many there are in all."),
	}
}

var tidyReportFields = slices.Concat(
	route.Fields[reconcile.TidyReport]{
		route.Shown("dry_run", route.Flag, func(t *reconcile.TidyReport) bool { return t.DryRun },
			"Whether all was left as it was."),
		route.Shown("accounts", route.Words, func(t *reconcile.TidyReport) []string { return t.Accounts },
			"The accounts that were compared."),
		route.Shown("accounts_failed", route.Words, func(t *reconcile.TidyReport) []string { return t.Failed },
			"The accounts that could not be compared. Warnings say why."),
		route.Shown("accounts_left", route.Words, func(t *reconcile.TidyReport) []string { return t.Left },
			"The accounts for which there was no time."),
		route.Shown("resume_after", route.Word, func(t *reconcile.TidyReport) string { return t.ResumeAfter },
			"If accounts are left, the after with which to go on."),
		route.Shown("verdict", route.Word, (*reconcile.TidyReport).Verdict,
			"clean, cleaned, incomplete (something was skipped or left) or attention."),
		route.Shown("summary", route.Word, (*reconcile.TidyReport).Summary,
			"The report in one line. Warnings say what to do."),
		route.Shown("cleaned_count", route.Count, (*reconcile.TidyReport).Cleaned,
			"How many orphaned and gone tokens were cleaned up."),
	},
	reported(reconcile.Orphaned, "Tokens with this mount's marker and no record."),
	reported(reconcile.Gone, "Records whose token Keepit no longer has."),
	reported(reconcile.Changed, "Tokens whose acl, expiry or name was changed at Keepit. They are only reported."),
	reported(reconcile.Skipped, "Tokens that would be orphaned, gone or changed, but are inside safety_buffer."),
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
		HelpDescription: `Run it after restoring a Vault snapshot. Never run it with dry_run=false on a copy
of a Vault whose original is still in use: the copy has the same marker, and
would delete every token that the original has issued since. site on config prevents that.`,
	}, route.ListRoute{
		Pattern: "tidy/$",
		Noun:    "tidy-findings",
		Node:    route.ActiveNode,
		Handler: route.Table(b.reconciler.LastFindings, tokenID, discrepancyColumns),
		Summary: "List the findings of the last tidy.",
		Help: `All findings of the last tidy since the plugin started, in the form that
vault list -detailed shows as a table. It runs nothing.`,
		Keys:    "The tokens' ids.",
		KeyInfo: "Each token's finding, role, username, account_id, detail and whether it was cleaned.",
	}.Path()}
}

func (b *backend) writeTidy(
	ctx context.Context, req *route.Request, asked reconcile.TidyRequest,
) (*logical.Response, error) {
	return tidyReportFields.Respond(b.reconciler.Tidy(ctx, asked, &req.Warnings))
}
