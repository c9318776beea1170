package keepit

import (
	"context"

	"github.com/hashicorp/vault/sdk/framework"
	"github.com/hashicorp/vault/sdk/logical"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/tokens/revocation"
	"vault-plugin-secrets-keepit/internal/vault/route"
)

type revokeRequest struct {
	revocation.Filter
	// These are nil if they are left out or empty.
	all    *bool
	dryRun *bool
}

var revokeRequestFields = route.Fields[revokeRequest]{
	route.Bind("entity_id", route.Word, func(r *revokeRequest) *string { return &r.EntityID },
		"Revoke only the tokens that the Vault entity with this id asked for."),
	route.Bind("role", route.Word, func(r *revokeRequest) *string { return &r.Role },
		"Revoke only the tokens that this role issued. The role does not have to exist any more."),
	route.Bind("account_id", route.AccountID, func(r *revokeRequest) *string { return &r.Account },
		"Revoke only the tokens in this Keepit account and in the accounts below it."),
	route.Bind("all", route.OptionalFlag, func(r *revokeRequest) **bool { return &r.all },
		"Revoke every leased token of the mount. It cannot be given with entity_id, role or account_id."),
	route.Bind("dry_run", route.OptionalFlag, func(r *revokeRequest) **bool { return &r.dryRun },
		"Only list the tokens that match, and revoke none. The default is false."),
}

var revokeReportFields = route.Fields[revocation.Report]{
	route.Shown("summary", route.Word, (*revocation.Report).Summary,
		"The answer in one line."),
	route.Shown("dry_run", route.Flag, func(r *revocation.Report) bool { return r.DryRun },
		"Whether the tokens were only listed."),
	route.Shown("matched_count", route.Count, func(r *revocation.Report) int { return len(r.TokenIDs) },
		"How many tokens matched the request."),
	route.Shown("revoked_count", route.Count, func(r *revocation.Report) int { return r.Revoked },
		"How many of the matching tokens are now gone from Keepit; 0 in a dry run."),
	route.Shown("token_ids", route.Words, func(r *revocation.Report) []string { return r.TokenIDs },
		"The ids of the tokens that matched the request."),
	route.Shown("static_roles", route.Words, func(r *revocation.Report) []string { return r.StaticRoles },
		"The static roles in account_id or below it, or all static roles if no account_id was given. "+
			"Their passwords still work; write to rotate-role/<name> to change one."),
}

func (b *backend) revokeTokensPaths() []*framework.Path {
	const summary = "Revoke the leased tokens of an entity, a role or an account in one step."
	revoke := route.With(revokeRequestFields, revokeRequest{}, b.revokeTokens)
	return []*framework.Path{{
		Pattern:      "revoke-tokens",
		DisplayAttrs: route.Display("revoke", "tokens"),
		Fields:       revokeRequestFields.RequestSchema(),
		Operations: route.Operations{
			logical.UpdateOperation: route.Operation(route.ActiveNode, revoke, summary,
				revokeReportFields.ResponseSchema()),
		},
		HelpSynopsis: summary,
		HelpDescription: `Deletes at Keepit every leased token that matches all of entity_id, role and
account_id that are given, also one that is being issued. It never touches the
root credential or a static role, and does not stop later requests for tokens.

  vault write keepit/revoke-tokens role=backup-reader dry_run=true
  vault write keepit/revoke-tokens role=backup-reader

It succeeds only when all of the tokens are gone. Otherwise it says how many are
left and why. Their leases can no longer be renewed, the sweep goes on deleting
them, and the request can be sent again.`,
	}}
}

func (b *backend) revokeTokens(
	ctx context.Context, req *route.Request, asked revokeRequest,
) (*logical.Response, error) {
	if err := asked.check(req.Has); err != nil {
		return nil, err
	}
	dryRun := asked.dryRun != nil && *asked.dryRun
	return revokeReportFields.Respond(b.revoker.RevokeMatching(ctx, asked.Filter, dryRun, &req.Warnings))
}

// check refuses a field that is given empty, as an unset shell variable must never widen the request.
func (r revokeRequest) check(isGiven func(field string) bool) error {
	var wrong problem.Mistakes
	refuseEmpty := func(field string, isEmpty bool) {
		if isEmpty && isGiven(field) {
			wrong.Addf(field, "it is empty; give it a value, or leave it out")
		}
	}
	refuseEmpty("account_id", r.Account == "")
	refuseEmpty("all", r.all == nil)
	refuseEmpty("dry_run", r.dryRun == nil)
	refuseEmpty("entity_id", r.EntityID == "")
	refuseEmpty("role", r.Role == "")
	if err := wrong.Err(); err != nil {
		return err
	}
	all := r.all != nil && *r.all
	hasFilter := r.Filter != revocation.Filter{}
	switch {
	case all && hasFilter:
		return problem.Invalidf("all: it cannot be given with entity_id, role or account_id")
	case !all && !hasFilter:
		return problem.Invalidf("say which tokens to revoke: give entity_id, role or account_id, or else all=true")
	}
	return nil
}
