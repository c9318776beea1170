package selftest

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/grant"
)

// These checks are about the account: its clock, its roles, its subaccounts and its connectors.

const (
	// changeableACL is the lowest role whose access to connectors can be changed.
	changeableACL = "LimitedSupport"
	// maxGranted bounds the connectors that a throwaway token is granted.
	maxGranted = 10

	// refused is the detail of a check that fails because Keepit refuses its call.
	refused = "Keepit refuses"
)

func (t *trial) clock(ctx context.Context) string {
	rootAccount, err := t.Conn.Client.WhoAmI(ctx)
	t.Called(err, "")
	t.rootAccount = cmp.Or(t.rootAccount, rootAccount)
	t.Secrets = append(t.Secrets, rootAccount)
	skew := t.Conn.Client.Skew()
	t.Require(!skew.IsLarge(), skew.String())
	return "Keepit's replies show no large difference between its clock and this server's"
}

func (t *trial) roleList(ctx context.Context) string {
	roles, err := t.Conn.Client.ListRoles(ctx, t.Account)
	t.Called(err, refused)
	t.rolesErr = err
	t.roles = grant.ListedACLs(roles)
	withRights := slices.DeleteFunc(roles, func(r keepitapi.Role) bool { return r.Rights == nil })
	return fmt.Sprintf("Keepit lists %d roles, %d with rights that can be read", len(t.roles.Names), len(withRights))
}

func (t *trial) subaccountList(ctx context.Context) string {
	accounts, err := t.Conn.Client.ListAccounts(ctx, t.Account)
	t.Called(err, refused)
	for _, account := range accounts {
		t.Secrets = append(t.Secrets, account.ID, account.Name, account.Company)
	}
	t.subaccounts = len(accounts)
	return fmt.Sprintf("Keepit lists %d subaccounts", len(accounts))
}

func (t *trial) connectorList(ctx context.Context) string {
	all, err := t.Conn.Client.ListConnectors(ctx, t.Account)
	t.Called(err, refused)
	t.connectorsErr = err
	for _, connector := range all {
		t.Secrets = append(t.Secrets, connector.GUID, connector.Name)
		if err == nil && connector.Accessible {
			t.connectors = append(t.connectors, connector)
		}
	}
	return fmt.Sprintf("Keepit lists %d connectors, of which the root can access %d", len(all), len(t.connectors))
}

// connectorAccess passes if a token with a low acl sees the connectors, with or without a grant.
func (t *trial) connectorAccess(ctx context.Context) string {
	t.needs(t.connectorsErr, "the connectors could not be listed")
	tried := t.connectors[:min(len(t.connectors), maxGranted)]
	if len(tried) == 0 {
		t.replies = nil // Those of the check before have no bearing on this one.
		t.Assume(false, "the account has no connector to try")
		return ""
	}
	acl := t.ACL
	if grant.HasFixedAccess(acl) && slices.Contains(t.roles.Names, changeableACL) {
		acl = changeableACL
	}
	token := t.MintWorking(ctx, t.Conn.Client, grant.Grant{ACL: acl}, "")
	closed := t.closedTo(ctx, token, tried)
	detail := fmt.Sprintf("without a grant, a token with acl %s sees %d of %d connectors",
		acl, len(tried)-len(closed), len(tried))
	if len(closed) == 0 {
		return detail + "; no grant is needed"
	}

	for _, connector := range closed {
		err := t.Conn.Client.GrantConnector(ctx, t.Account, connector.GUID, token.Username)
		t.Called(err, detail+", and a grant is refused")
	}
	pace.Pause(ctx, t.Lag)
	closed = t.closedTo(ctx, token, tried)
	detail += fmt.Sprintf("; with one, %d", len(tried)-len(closed))
	t.Require(len(closed) == 0, detail)
	return detail
}

// closedTo returns the connectors that a token does not see. One that may not list connectors sees none.
func (t *trial) closedTo(ctx context.Context, token *probe.Token, among []keepitapi.Connector) []keepitapi.Connector {
	seen, err := t.As(token).ListConnectors(ctx, t.Account)
	if !keepitapi.IsRefusal(err) {
		t.Called(err, "")
	}
	return slices.DeleteFunc(slices.Clone(among), func(c keepitapi.Connector) bool { return slices.Contains(seen, c) })
}
