package keepit

import (
	"context"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/admin/selftest"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

var selftestFields = route.Fields[selftest.Request]{
	route.Bind("acl", route.Word, func(s *selftest.Request) *string { return &s.ACL },
		"The Keepit role for the throwaway tokens; by default the account's lowest, usually Audit. "+
			"It should differ from the root's."),
	route.Bind("account_id", route.AccountID, func(s *selftest.Request) *string { return &s.Account },
		"A subaccount to test, in place of the mount's account."),
}

var checkFields = route.Fields[selftest.Result]{
	route.Shown("result", route.Word, func(r *selftest.Result) string { return r.Verdict.String() }, ""),
	route.Shown("detail", route.Word, func(r *selftest.Result) string { return r.Detail }, ""),
	route.Shown("consequence", route.Word, func(r *selftest.Result) string { return r.Consequence }, ""),
}

// checkColumns leave the consequence out, which is too long for a table.
var checkColumns = checkFields[:2]

var selftestReportFields = route.Fields[selftest.Report]{
	route.Shown("verdict", route.Word, func(s *selftest.Report) string { return s.Verdict().String() },
		"fail if any check failed, unknown if any could not tell, and otherwise pass."),
	route.Shown("summary", route.Word, (*selftest.Report).Summary,
		"The report in one line. Warnings say what each other result than pass means."),
	route.Shown("version", route.Word, func(*selftest.Report) string { return Version }, "The plugin's version."),
	route.Shown("root_kind", route.Word, func(s *selftest.Report) string { return s.RootKind },
		"api_token, login or unknown."),
	route.Shown("acl", route.Word, func(s *selftest.Report) string { return s.ACL },
		"The Keepit role that the throwaway tokens asked for."),
	route.Shown("passed", route.Words, func(s *selftest.Report) []string { return s.With(probe.Yes) },
		"The checks that passed."),
	route.Shown("failed", route.Words, func(s *selftest.Report) []string { return s.With(probe.No) },
		"The checks that failed."),
	route.Shown("unknown", route.Words, func(s *selftest.Report) []string { return s.With(probe.CannotTell) },
		"The checks that could not tell."),
	route.Shown("checks", route.MapOf(func(r selftest.Result) any { return checkFields.Show(&r) }),
		func(s *selftest.Report) map[string]selftest.Result { return s.Results },
		"Each check's result (pass, fail or unknown), detail, with Keepit's replies, and consequence."),
}

func (b *backend) selftestPaths() []*framework.Path {
	const synopsis = "Try the engine's assumptions on this Keepit account."
	run := route.With(selftestFields, selftest.Request{}, b.writeSelftest)
	table := route.Table(b.selftests.LastResults, func(r *selftest.Result) string { return r.Name }, checkColumns)
	return []*framework.Path{
		{
			Pattern:      "selftest",
			DisplayAttrs: route.Display("run", "selftest"),
			Fields:       selftestFields.RequestSchema(),
			Operations: route.Operations{
				logical.UpdateOperation: route.Operation(route.ActiveNode, run,
					synopsis, selftestReportFields.ResponseSchema()),
			},
			HelpSynopsis: synopsis,
			HelpDescription: `Makes and deletes about two dozen short-lived tokens, and takes about 25 seconds. The
report has Keepit's status and words for each check. It names no token, account or
connector and holds no secret.`,
		},
		route.List("selftest/$", "selftest-checks", route.ActiveNode, table,
			"List the checks of the last self-test.", "The checks' names.", "Each check's result and detail.",
			"The last report since the plugin started, in the form that vault list -detailed\n"+
				"shows as a table. It runs nothing."),
	}
}

func (b *backend) writeSelftest(
	ctx context.Context, req *route.Request, asked selftest.Request,
) (*logical.Response, error) {
	return selftestReportFields.Respond(b.selftests.Run(ctx, asked, &req.Warnings))
}
