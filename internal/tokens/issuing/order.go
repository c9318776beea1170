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
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

// prepare does all that comes before the create, including the look-ups at Keepit.
func (i *Issuer) prepare(ctx context.Context, req *request) (mint.Order, []keepitapi.Connector, error) {
	order, err := i.orderFor(ctx, req)
	if err != nil {
		return order, nil, err
	}
	connectors, err := connectorsFor(ctx, req, order.Account)
	if err == nil && time.Since(req.grantedAt) > time.Second {
		// Slow look-ups must not use up the create's time. The caller has had the warnings already.
		order.Grant, err = i.narrow(req, new(problem.Warnings))
	}
	return order, connectors, err
}

// narrow works out what the request gets, as of now.
func (i *Issuer) narrow(req *request, w *problem.Warnings) (grant.Grant, error) {
	mountMax := i.view.MaxLeaseTTL()
	if mountMax <= 0 {
		// The SDK reports a failed call to the server as zero.
		return grant.Grant{}, errors.New("the server did not say what the mount's maximum lease is; try again")
	}
	req.grantedAt = time.Now()
	setting := grant.Setting{
		Now:        req.grantedAt,
		MountMax:   mountMax,
		MountPoint: req.caller.MountPoint,
		Timeout:    req.conn.Timeout(),
	}
	return grant.Narrow(req.role, req.asked, setting, w)
}

// orderFor turns a request into the token that Keepit is to be asked for.
func (i *Issuer) orderFor(ctx context.Context, req *request) (mint.Order, error) {
	granted, err := i.narrow(req, req.warnings)
	if err != nil {
		return mint.Order{}, err
	}
	if err := req.conn.CheckAllowed(granted.ACL); err != nil {
		return mint.Order{}, problem.Invalidf("acl: %w", err)
	}
	account, err := i.accountFor(ctx, req)
	if err != nil {
		return mint.Order{}, err
	}

	order := mint.Order{
		Grant:     granted,
		ID:        marker.NewTokenID(),
		Role:      req.role.Name,
		MaxTokens: req.role.MaxTokens,
		Account:   account,
		Descr:     req.asked.Descr,
		Requester: req.caller.Requester,
	}
	err = i.fillTemplates(ctx, req, &order)
	return order, err
}

// fillTemplates gives an order its description and, if Vault assigns them, its name and password.
func (i *Issuer) fillTemplates(ctx context.Context, req *request, order *mint.Order) (err error) {
	role := req.role
	data := nametemplate.Data{
		RoleName:    role.Name,
		DisplayName: req.caller.DisplayName,
		EntityID:    req.caller.EntityID,
		TokenID:     order.ID,
		ACL:         order.ACL,
	}
	if role.Descr.NamesEntity() || role.UsernameTemplate.NamesEntity() {
		data.EntityName, err = i.view.EntityName(req.caller.EntityID)
		if err != nil {
			return err
		}
	}
	if order.Descr == "" {
		descr, err := grant.Describe(role, data)
		if err != nil {
			return problem.Invalidf("the role's descr: %w", err)
		}
		order.Descr = grant.Cut(descr)
	}
	if role.CredentialMode != store.ModeAssigned {
		return nil
	}
	order.Assigned.Username, err = grant.NameToken(role, data)
	if err != nil {
		return problem.Invalidf("the role's username_template: %w", err)
	}
	order.Assigned.Password, err = i.view.NewPassword(ctx, cmp.Or(role.PasswordPolicy, req.conn.PasswordPolicy))
	return err
}

// accountFor takes no id on trust for a role's *. Keepit might read another
// spelling as the same account, where a policy does not.
func (i *Issuer) accountFor(ctx context.Context, req *request) (string, error) {
	account, unproven, err := grant.Account(req.role, req.asked.Account, &req.conn.Config)
	if !unproven {
		return account, err
	}
	ctx, cancel := context.WithTimeout(ctx, req.conn.Timeout())
	defer cancel()
	isSubaccount, err := i.directory.Has(ctx, req.conn, account)
	switch {
	case keepitapi.IsRefusal(err):
		return "", fmt.Errorf(
			"%w; without that list, * allows no account, so name the ids in allowed_account_ids", err)
	case err != nil:
		return "", err
	case !isSubaccount:
		return "", problem.Invalidf("Keepit lists no subaccount %s; an id matches exactly, "+
			"and a new account below a subaccount is known within a minute", account)
	}
	return account, nil
}

// connectorsFor looks a role's connectors up, before any token is made.
func connectorsFor(ctx context.Context, req *request, account string) ([]keepitapi.Connector, error) {
	if len(req.role.Connectors) == 0 {
		return nil, nil
	}
	have, err := req.conn.Client.ListConnectors(ctx, account)
	if err != nil {
		return nil, err
	}
	picked, err := grant.PickConnectors(req.role.Connectors, have)
	if err != nil {
		return nil, problem.Invalidf("the role's connectors: %w", err)
	}
	if len(picked) == 0 {
		req.warnings.Warnf("the account has no connectors that are accessible, so none is granted")
	}
	return picked, nil
}
