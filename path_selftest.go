package keepit

import (
	"context"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/selftest"
)

var selftestFields = fields[selftest.Request]{
	bind("acl", word, func(s *selftest.Request) *string { return &s.ACL },
		"The Keepit role for the throwaway tokens; ReadOnlySupport by default. It should differ from the root's."),
	bind("account_id", accountText, func(s *selftest.Request) *string { return &s.Account },
		"A subaccount to test, in place of the mount's account."),
}

var outcomeFields = fields[selftest.Outcome]{
	shown("result", word, func(o *selftest.Outcome) string { return string(o.Result) }, ""),
	shown("detail", word, func(o *selftest.Outcome) string { return o.Detail }, ""),
	shown("consequence", word, func(o *selftest.Outcome) string { return o.Consequence }, ""),
}

var selftestReportFields = fields[selftest.Report]{
	shown("version", word, func(*selftest.Report) string { return Version }, "The plugin's version."),
	shown("root_kind", word, func(s *selftest.Report) string { return s.RootKind }, "api_token, login or unknown."),
	shown("acl", word, func(s *selftest.Report) string { return s.ACL }, "The Keepit role that the throwaway tokens asked for."),
	shown("passed", words, func(s *selftest.Report) []string { return s.With(selftest.Pass) }, "The checks that passed."),
	shown("failed", words, func(s *selftest.Report) []string { return s.With(selftest.Fail) }, "The checks that failed."),
	shown("unknown", words, func(s *selftest.Report) []string { return s.With(selftest.Unknown) }, "The checks that could not tell."),
	shown("checks", mapOf(func(o selftest.Outcome) any { return outcomeFields.show(&o) }), func(s *selftest.Report) map[string]selftest.Outcome { return s.Outcomes },
		"Each check's result (pass, fail or unknown), detail and consequence."),
}

func (b *backend) selftestPaths() []*framework.Path {
	return []*framework.Path{{
		Pattern:      "selftest",
		DisplayAttrs: display("run", "selftest"),
		Fields:       selftestFields.requestSchema(),
		Operations: operations{
			logical.UpdateOperation: operation(activeNode, b.writeSelftest, "Try the engine's assumptions on this Keepit account.", selftestReportFields.responseSchema()),
		},
		HelpSynopsis: "Try the engine's assumptions on this Keepit account.",
		HelpDescription: `Makes and deletes about ten short-lived tokens, and takes about 15 seconds. The
report names no token or account and holds no secret.`,
	}}
}

func (b *backend) writeSelftest(ctx context.Context, req *request) (*logical.Response, error) {
	var asked selftest.Request
	if err := selftestFields.apply(&asked, req).Err(); err != nil {
		return nil, err
	}
	report, err := b.selftests.Run(ctx, asked, &req.Warnings)
	if err != nil {
		return nil, err
	}
	return selftestReportFields.respond(report), nil
}
