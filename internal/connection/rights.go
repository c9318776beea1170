package connection

import (
	"cmp"
	"context"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/rules/grant"
)

// LookUpACLs asks Keepit for its role list, and warns if there is none to be had.
func LookUpACLs(ctx context.Context, client keepitapi.Client, account string, w *problem.Warnings) grant.ACLNames {
	ctx = pace.WithPatience(ctx, max(SideQuestion, 2*client.UsualDelay()))
	roles, err := client.Once().ListRoles(ctx, account)
	if err != nil {
		return grant.UncheckedACLs(err.Error(), w)
	}
	return grant.ListedACLs(roles)
}

// RightsFor returns what some listed tokens of an account are measured against:
// its roles' rights as of since and, if one of their acls has none, the root's.
// Keepit is not asked if the tokens show no rights. Keepit has the patience of ctx
// to answer. It fails only with an error for which keepitapi.IsNotAsked is true.
func (c *Conn) RightsFor(
	ctx context.Context, account string, since time.Time, tokens ...*keepitapi.ListedToken,
) (*evidence.Rights, error) {
	rights := &evidence.Rights{}
	isUnmeasured := func(t *keepitapi.ListedToken) bool {
		return t != nil && t.EACL.Value() != "" && rights.OfRoles[t.ACL.Value()] == nil
	}

	if slices.ContainsFunc(tokens, isUnmeasured) {
		roles, err := c.roleList(ctx, account, since)
		if keepitapi.IsNotAsked(err) {
			return nil, err
		}
		rights.OfRoles = grant.ListedACLs(roles).Rights
		if !keepitapi.IsRefusal(err) {
			rights.Failure = err
		}
	}

	if slices.ContainsFunc(tokens, isUnmeasured) && c.Root.AccountID != "" {
		home, err := c.Listing(ctx, c.Root.AccountID, time.Time{})
		switch {
		case err == nil:
			rights.Root = home.Tokens[c.Username]
		case keepitapi.IsNotAsked(err):
			return nil, err
		case !keepitapi.IsRefusal(err):
			rights.Failure = cmp.Or(rights.Failure, err)
		}
	}
	return rights, nil
}

// roleList returns a list of roles that was asked for after since. Callers share it.
func (c *Conn) roleList(ctx context.Context, account string, since time.Time) ([]keepitapi.Role, error) {
	fetch := func(ctx context.Context) ([]keepitapi.Role, error) { return c.Client.Once().ListRoles(ctx, account) }
	roles, err := c.source.roleLists.Since(ctx, accountKey{Key: c.Key(), account: account}, since, fetch)
	return roles, c.UnlessAbandoned(ctx, "list roles", err)
}
