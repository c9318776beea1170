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
		"The Keepit role that the self-test's throwaway tokens get. By default it is the account's lowest, "+
			"usually Audit. Choose one that differs from the root credential's."),
	route.Bind("account_id", route.AccountID, func(s *selftest.Request) *string { return &s.Account },
		"The id of a subaccount to test instead of the mount's account. Tokens with the root credential's "+
			"role are still made in the root credential's own account."),
	route.Bind("read_only", route.Flag, func(s *selftest.Request) *bool { return &s.ReadOnly },
		"If true, the self-test only reads from Keepit and makes no token. It then has no outcome."),
}

var checkFields = route.Fields[selftest.Result]{
	route.Shown("result", route.Word, func(r *selftest.Result) string { return r.Verdict.String() }, ""),
	route.Shown("detail", route.Word, func(r *selftest.Result) string { return r.Detail }, ""),
	route.Shown("consequence", route.Word, func(r *selftest.Result) string { return r.Consequence }, ""),
}

// checkColumns leave the consequence out, which is too long for a table.
var checkColumns = checkFields[:2]

var selftestReportFields = route.Fields[selftest.Report]{
	route.Shown("outcome", route.Word, func(s *selftest.Report) string { return string(s.Outcome) },
		"Whether the engine works on this account: ready if everything works, limited if leased tokens are "+
			"issued as their role says and end, and otherwise unusable. It is empty with read_only."),
	route.Shown("next_step", route.Word, func(s *selftest.Report) string { return s.NextStep },
		"One sentence on what to do after this self-test."),
	route.Shown("conclusion", route.Word, (*selftest.Report).Conclusion,
		"The report in a few lines: the outcome and its reason, each feature that does not work or could "+
			"not be checked, and the next step."),
	route.Shown("verdict", route.Word, func(s *selftest.Report) string { return s.Verdict().String() },
		"The worst result of any check: fail, unknown or pass. The field outcome says how much that matters."),
	route.Shown("summary", route.Word, (*selftest.Report).Summary,
		"How many checks passed, failed and could not tell. The warnings explain those that did not pass."),
	route.Shown("version", route.Word, func(*selftest.Report) string { return Version }, "The plugin's version."),
	route.Shown("root_kind", route.Word, func(s *selftest.Report) string { return s.RootKind },
		"What the root credential is at Keepit: api_token, login or unknown."),
	route.Shown("acl", route.Word, func(s *selftest.Report) string { return s.ACL },
		"The Keepit role that the throwaway tokens asked for."),
	route.Shown("passed", route.Words, func(s *selftest.Report) []string { return s.With(probe.Yes) },
		"The names of the checks that passed."),
	route.Shown("failed", route.Words, func(s *selftest.Report) []string { return s.With(probe.No) },
		"The names of the checks that failed."),
	route.Shown("unknown", route.Words, func(s *selftest.Report) []string { return s.With(probe.CannotTell) },
		"The names of the checks that could not tell, or could not be made."),
	route.Shown("checks", route.MapOf(func(r selftest.Result) any { return checkFields.Show(&r) }),
		func(s *selftest.Report) map[string]selftest.Result { return s.Results },
		"For each check, its result (pass, fail or unknown), a detail with Keepit's replies, and the consequence."),
}

const selftestHelp = `The self-test tells you whether the engine works on your Keepit account. It makes
and deletes about 25 short-lived tokens, four of them with the root credential's
role, and takes about 30 seconds. It never changes the root credential.

  vault write -f -field=conclusion keepit/selftest

Without -field, the report has Keepit's status and words for each check. It names
no token, account or connector and holds no secret, so you can send it on as it is.`

const selftestListHelp = `Shows the checks of the last self-test since the plugin started. It runs nothing.

  vault list -detailed keepit/selftest`

func (b *backend) selftestPaths() []*framework.Path {
	const synopsis = "Test whether the engine works on this Keepit account."
	run := route.With(selftestFields, selftest.Request{}, b.writeSelftest)
	checks := route.ListRoute{
		Pattern: "selftest/$",
		Noun:    "selftest-checks",
		Node:    route.ActiveNode,
		Handler: route.Table(b.selftests.LastResults, func(r *selftest.Result) string { return r.Name }, checkColumns),
		Summary: "List the checks of the last self-test.",
		Help:    selftestListHelp,
		Keys:    "The names of the checks.",
		KeyInfo: "Each check's result and detail.",
	}
	return []*framework.Path{
		{
			Pattern:      "selftest",
			DisplayAttrs: route.Display("run", "selftest"),
			Fields:       selftestFields.RequestSchema(),
			Operations: route.Operations{
				logical.UpdateOperation: route.Operation(route.ActiveNode, run,
					synopsis, selftestReportFields.ResponseSchema()),
			},
			HelpSynopsis:    synopsis,
			HelpDescription: selftestHelp,
		},
		checks.Path(),
	}
}

func (b *backend) writeSelftest(
	ctx context.Context, req *route.Request, asked selftest.Request,
) (*logical.Response, error) {
	return selftestReportFields.Respond(b.selftests.Run(ctx, asked, &req.Warnings))
}
