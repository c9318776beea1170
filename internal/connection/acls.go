package connection

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"vault-plugin-secrets-keepit/internal/evidence"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/problem"
)

// LookUpACLs asks Keepit for its role list, and warns if there is none to be had.
func LookUpACLs(ctx context.Context, client keepitapi.Client, account string, w *problem.Warnings) grant.ACLNames {
	ctx, cancel := context.WithTimeout(ctx, SideQuestion)
	defer cancel()
	roles, err := client.Once().ListRoles(ctx, account)
	if err != nil {
		return grant.UncheckedACLs(err.Error(), w)
	}
	return grant.ListedACLs(roles)
}

// RightsFor returns what some listed tokens of an account are measured against:
// its roles' rights as of since and, if one of their acls has none, the root's.
// Keepit is not asked if the tokens show no rights. The only error is ErrNoTurn.
func (c *Conn) RightsFor(ctx context.Context, account string, since time.Time, tokens ...*keepitapi.ListedToken) (*evidence.Rights, error) {
	r := &evidence.Rights{}
	ask := func(question func(context.Context) error) {
		if err := c.Within(ctx, SideQuestion/2, question); !keepitapi.IsRefusal(err) {
			r.Failure = cmp.Or(r.Failure, err)
		}
	}
	unmeasured := func(t *keepitapi.ListedToken) bool { return t.EACL.Value() != "" && r.OfRoles[t.ACL.Value()] == nil }
	if slices.ContainsFunc(tokens, unmeasured) {
		ask(func(ctx context.Context) error {
			roles, err := c.source.roleLists.Since(ctx, accountKey{c.Key(), account}, since, func(ctx context.Context) ([]keepitapi.Role, error) {
				return c.Client.Once().ListRoles(ctx, account)
			})
			r.OfRoles = grant.ListedACLs(roles).Rights
			return err
		})
	}
	if slices.ContainsFunc(tokens, unmeasured) && c.Root.AccountID != "" {
		ask(func(ctx context.Context) error {
			home, err := c.Look(ctx, c.Root.AccountID, time.Time{})
			if err == nil {
				r.Root = home.Tokens[c.Username]
			}
			return err
		})
	}
	if errors.Is(r.Failure, ErrNoTurn) {
		return nil, ErrNoTurn
	}
	return r, nil
}
