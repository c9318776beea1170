package keepit

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/text/period"
)

const (
	defaultSafetyBuffer = 5 * time.Minute

	// maxReported keeps a report well inside what Vault can carry and audit.
	maxReported = 1000
)

type tidyRequest struct {
	dryRun bool
	buffer period.Period
}

var tidyFields = fields[tidyRequest]{
	bind("dry_run", flagOr(true), func(t *tidyRequest) *bool { return &t.dryRun },
		"true (the default) only reports. false also deletes orphaned tokens and drops the records of gone ones."),
	bind("safety_buffer", periodFrom(0), func(t *tidyRequest) *period.Period { return &t.buffer },
		"Tokens newer than this are left alone. 5 minutes by default; 0 is none."),
}

var discrepancyFields = fields[discrepancy]{
	shown("token_id", word, func(d *discrepancy) string { return d.id }, ""),
	shown("role", word, func(d *discrepancy) string { return d.role }, ""),
	shown("username", word, func(d *discrepancy) string { return d.username }, ""),
	shown("account_id", word, func(d *discrepancy) string { return d.account }, ""),
	shown("detail", word, func(d *discrepancy) string { return d.detail }, ""),
	shown("cleaned", boolean, func(d *discrepancy) bool { return d.cleaned }, ""),
}

// reported declares a list of discrepancies and its count.
func reported(name string, of func(*tidyReport) []*discrepancy, help string) fields[tidyReport] {
	return fields[tidyReport]{
		shown(name, listOf(discrepancyFields), func(t *tidyReport) []*discrepancy { return of(t)[:min(len(of(t)), maxReported)] }, help+" At most 1000 are shown."),
		shown(name+"_count", count, func(t *tidyReport) int { return len(of(t)) }, "How many there are in all."),
	}
}

var tidyReportFields = slices.Concat(
	fields[tidyReport]{
		shown("dry_run", boolean, func(t *tidyReport) bool { return t.dryRun }, "Whether all was left as it was."),
		shown("accounts", words, func(t *tidyReport) []string { return t.accounts }, "The accounts that were compared."),
		shown("cleaned_count", count, (*tidyReport).cleaned, "How many orphaned and gone tokens were cleaned up."),
	},
	reported("orphaned", func(t *tidyReport) []*discrepancy { return t.orphans }, "Tokens with this mount's marker and no record."),
	reported("gone", func(t *tidyReport) []*discrepancy { return t.gone }, "Records whose token Keepit no longer has."),
	reported("changed", func(t *tidyReport) []*discrepancy { return t.changed }, "Tokens whose acl or expiry was changed at Keepit. They are only reported."),
)

func (b *backend) tidyPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "tidy",
		DisplayAttrs: display("tidy", ""),
		Fields:       tidyFields.requestSchema(),
		Operations: operations{
			logical.UpdateOperation: operation(activeNode, b.writeTidy, "Compare Keepit with the mount's records.", tidyReportFields.responseSchema()),
		},
		HelpSynopsis: "Compare Keepit with the mount's records.",
		HelpDescription: `Run it after restoring a Vault snapshot. Never run it with dry_run=false on a copy
of a Vault whose original is still in use: the copy has the same marker, and
would delete every token that the original has issued since.`,
	}}
}

func (b *backend) writeTidy(ctx context.Context, req *request) (*logical.Response, error) {
	asked := tidyRequest{dryRun: true, buffer: period.Of(defaultSafetyBuffer)}
	if err := tidyFields.apply(&asked, req).Err(); err != nil {
		return nil, err
	}
	report, err := b.tidy(ctx, asked.dryRun, asked.buffer.From(time.Now()), &req.Warnings)
	if err != nil {
		return nil, err
	}
	return tidyReportFields.respond(report), nil
}
