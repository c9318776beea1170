package issuing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vault-plugin-secrets-keepit/internal/base/problem"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// orderFor turns a request into the token that Keepit is to be asked for.
func (i *Issuer) orderFor(ctx context.Context, conn *connection.Conn, r *store.Role, asked grant.Request, who Caller, w *problem.Warnings) (mint.Order, error) {
	mountMax := i.view.MaxLeaseTTL()
	if mountMax <= 0 {
		// The SDK reports a failed call to the server as zero.
		return mint.Order{}, errors.New("the server did not say what the mount's maximum lease is; try again")
	}
	g, err := grant.Narrow(r, asked, grant.Setting{Now: time.Now(), MountMax: mountMax, MountPoint: who.MountPoint, Timeout: conn.Timeout()}, w)
	if err != nil {
		return mint.Order{}, err
	}
	if err := conn.CheckAllowed(g.ACL); err != nil {
		return mint.Order{}, problem.Invalidf("acl: %w", err)
	}

	account, err := i.accountFor(ctx, conn, r, asked.Account)
	if err != nil {
		return mint.Order{}, err
	}

	o := mint.Order{
		Grant: g, ID: marker.NewTokenID(), Role: r.Name, MaxTokens: r.MaxTokens,
		Account: account, Descr: asked.Descr, Requester: who.Requester,
	}
	data := nametemplate.Data{RoleName: r.Name, DisplayName: who.DisplayName, EntityID: who.EntityID, TokenID: o.ID, ACL: g.ACL}
	if r.Descr.NamesEntity() || r.UsernameTemplate.NamesEntity() {
		if data.EntityName, err = i.view.EntityName(who.EntityID); err != nil {
			return mint.Order{}, err
		}
	}
	if o.Descr == "" {
		if o.Descr, err = grant.Describe(r, data); err != nil {
			return mint.Order{}, problem.Invalidf("the role's descr: %w", err)
		}
		o.Descr = grant.Cut(o.Descr)
	}
	if r.CredentialMode == store.ModeAssigned {
		if o.Assigned.Username, err = grant.NameToken(r, data); err != nil {
			return mint.Order{}, problem.Invalidf("the role's username_template: %w", err)
		}
		o.Assigned.Password, err = i.view.NewPassword(ctx, cmp.Or(r.PasswordPolicy, conn.PasswordPolicy))
	}
	return o, err
}

// accountFor takes no id on trust for a role's *. Keepit might read another
// spelling as the same account, where a policy does not.
func (i *Issuer) accountFor(ctx context.Context, conn *connection.Conn, r *store.Role, inPath string) (string, error) {
	account, unproven, err := grant.Account(r, inPath, &conn.Config)
	if !unproven {
		return account, err
	}
	switch is, err := i.directory.Has(ctx, conn, account); {
	case keepitapi.IsRefusal(err):
		return "", fmt.Errorf("%w; without that list, * allows no account, so name the ids in allowed_account_ids", err)
	case err != nil:
		return "", err
	case !is:
		return "", problem.Invalidf("Keepit lists no subaccount %s; an id matches exactly, and a new account below a subaccount is known within a minute", account)
	}
	return account, nil
}

// connectorsFor looks a role's connectors up, before any token is made.
func connectorsFor(ctx context.Context, conn *connection.Conn, r *store.Role, account string, w *problem.Warnings) ([]keepitapi.Connector, error) {
	if len(r.Connectors) == 0 {
		return nil, nil
	}
	have, err := conn.Client.ListConnectors(ctx, account)
	if err != nil {
		return nil, err
	}
	picked, err := grant.PickConnectors(r.Connectors, have)
	if err != nil {
		return nil, problem.Invalidf("the role's connectors: %w", err)
	}
	if len(picked) == 0 {
		w.Warnf("the account has no connectors that are accessible, so none is granted")
	}
	return picked, nil
}
