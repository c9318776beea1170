package keepit

import (
	"cmp"
	"context"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/problem"
)

const selftestACL = "ReadOnlySupport"

type selftestRequest struct{ acl, account string }

var selftestFields = fields[selftestRequest]{
	bind("acl", word, func(s *selftestRequest) *string { return &s.acl },
		"The Keepit role for the throwaway tokens; ReadOnlySupport by default. It should differ from the root's."),
	bind("account_id", accountText, func(s *selftestRequest) *string { return &s.account },
		"A subaccount to test, in place of the mount's account."),
}

var outcomeFields = fields[outcome]{
	shown("result", word, func(o *outcome) string { return string(o.result) }, ""),
	shown("detail", word, func(o *outcome) string { return o.detail }, ""),
	shown("consequence", word, func(o *outcome) string { return o.consequence }, ""),
}

var selftestReportFields = fields[selftest]{
	shown("version", word, func(*selftest) string { return Version }, "The plugin's version."),
	shown("root_kind", word, func(s *selftest) string { return s.Conn.Root.Kind.String() }, "api_token, login or unknown."),
	shown("acl", word, func(s *selftest) string { return s.acl }, "The Keepit role that the throwaway tokens asked for."),
	shown("passed", words, func(s *selftest) []string { return s.with(pass) }, "The checks that passed."),
	shown("failed", words, func(s *selftest) []string { return s.with(fail) }, "The checks that failed."),
	shown("unknown", words, func(s *selftest) []string { return s.with(unknown) }, "The checks that could not tell."),
	shown("checks", mapOf(func(o outcome) any { return outcomeFields.show(&o) }), func(s *selftest) map[string]outcome { return s.outcomes },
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
	var asked selftestRequest
	if err := selftestFields.apply(&asked, req).Err(); err != nil {
		return nil, err
	}
	conn, err := b.conns.Ready(ctx)
	if err != nil {
		return nil, err
	}
	account := cmp.Or(asked.account, conn.AccountID)
	// Its warning would name the account. The report has a check for the role list.
	known := connection.LookUpACLs(ctx, conn.Client, account, new(problem.Warnings))
	acl, err := known.Spell(cmp.Or(asked.acl, selftestACL))
	if err != nil {
		return nil, problem.Invalidf("acl: %w; give one of low privilege", err)
	}

	report := b.runSelftest(ctx, conn, account, acl)
	for _, check := range checks {
		if o := report.outcomes[check.name]; o.result != pass {
			req.Warnf("%s: %s: %s. %s", check.name, o.result, o.detail, o.consequence)
		}
	}
	return selftestReportFields.respond(report), nil
}
