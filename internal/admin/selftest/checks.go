package selftest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"vault-plugin-secrets-keepit/internal/base/pace"
	"vault-plugin-secrets-keepit/internal/base/text/marker"
	"vault-plugin-secrets-keepit/internal/base/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/base/text/plain"
	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/rotation/probe"
	"vault-plugin-secrets-keepit/internal/rules/evidence"
	"vault-plugin-secrets-keepit/internal/rules/grant"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/tokens/mint"
)

const (
	// changeableACL is the lowest role whose access to connectors can be changed.
	changeableACL = "LimitedSupport"
	// maxGranted bounds the connectors that a throwaway token is granted.
	maxGranted = 10

	refused   = "Keepit refuses"
	noListing = "no listing shows the token"
)

func (s *trial) clock(ctx context.Context) string {
	_, err := s.Conn.Client.WhoAmI(ctx)
	s.Called(err, "")
	s.Require(!s.Conn.Client.Skew().IsLarge(), s.Conn.Client.Skew().String())
	return "Keepit's replies show no large difference between its clock and this server's"
}

func (s *trial) roleList(ctx context.Context) string {
	roles, err := s.Conn.Client.ListRoles(ctx, s.Account)
	s.Called(err, refused)
	s.roles = grant.ListedACLs(roles)
	withRights := slices.DeleteFunc(roles, func(r keepitapi.Role) bool { return r.Rights == nil })
	return fmt.Sprintf("Keepit lists %d roles, %d with rights that can be read", len(s.roles.Names), len(withRights))
}

func (s *trial) subaccountList(ctx context.Context) string {
	accounts, err := s.Conn.Client.ListAccounts(ctx, s.Account)
	s.Called(err, refused)
	for _, a := range accounts {
		s.Secrets = append(s.Secrets, a.ID, a.Name, a.Company)
	}
	return fmt.Sprintf("Keepit lists %d subaccounts", len(accounts))
}

func (s *trial) connectorList(ctx context.Context) string {
	all, err := s.Conn.Client.ListConnectors(ctx, s.Account)
	for _, c := range all {
		s.Secrets = append(s.Secrets, c.GUID, c.Name)
	}
	if s.Called(err, refused) {
		s.connectors = slices.DeleteFunc(append([]keepitapi.Connector{}, all...), func(c keepitapi.Connector) bool { return !c.Accessible })
	}
	return fmt.Sprintf("Keepit lists %d connectors, of which the root can access %d", len(all), len(s.connectors))
}

func (s *trial) createGenerated(ctx context.Context) string {
	s.create(ctx, mint.Order{})
	return "Keepit made a token that signs in"
}

func (s *trial) createAssigned(ctx context.Context) string {
	id := marker.NewTokenID()
	name, err := grant.NameToken(new(store.Role), nametemplate.Data{RoleName: "selftest", TokenID: id})
	s.Called(err, "")
	s.create(ctx, mint.Order{ID: id, Assigned: keepitapi.Credentials{Username: name, Password: s.NewPassword(ctx)}})
	return "Keepit took a name and a password from Vault"
}

// create keeps the first token that works as the sample. It measures the lag in
// listings first, as those cannot lock a token out.
func (s *trial) create(ctx context.Context, o mint.Order) {
	o.ACL = s.ACL
	token := s.Mint(ctx, s.Conn.Client, o, refused)
	listed := func(wait time.Duration) error {
		_, err := s.Conn.AwaitListed(ctx, s.Account, token.Username, wait, connection.SideQuestion)
		return err
	}
	if s.sample == nil && errors.Is(listed(0), connection.ErrNotListed) && listed(connection.LongestLag) == nil {
		s.Lag = time.Since(token.IssuedAt)
	}
	if s.Require(s.SignsIn(ctx, token, token.IssuedAt), "the new token does not sign in"); token.Known {
		s.sample = cmp.Or(s.sample, token)
	}
}

func (s *trial) knownAtOnce(context.Context) string {
	s.Require(s.Lag == 0, fmt.Sprintf("Keepit took up to %s to know a new token", s.Lag.Round(100*time.Millisecond)))
	return "a new token worked at the first try"
}

// listedTo returns the sample's entry in the listing that a client gets, or nil.
func (s *trial) listedTo(ctx context.Context, client keepitapi.Client, ifRefused string) (*keepitapi.Listing, *keepitapi.ListedToken) {
	list, err := client.ListTokens(ctx, s.Account)
	if !s.Called(err, ifRefused) {
		return nil, nil
	}
	s.Secrets = slices.AppendSeq(s.Secrets, maps.Keys(list.Tokens))
	return list, list.Tokens[s.sample.Username]
}

func (s *trial) listing(ctx context.Context) string {
	s.list, s.listed = s.listedTo(ctx, s.Conn.Client, refused)
	s.Require(s.listed != nil, "the listing does not have a token that was just made")
	return "the listing has a token that was just made"
}

func (s *trial) markerKept(context.Context) string {
	s.Assume(s.listed != nil, noListing)
	s.Require(s.listed != nil && marker.In(s.listed.DescrStart).TokenID == s.sample.ID, "the listing does not have the start of the token's description")
	return "the listing has the start of the token's description"
}

func (s *trial) aclApplied(context.Context) string {
	if s.Assume(s.listed != nil, noListing); s.listed == nil {
		return ""
	}
	found := evidence.CompareRights(s.list, s.listed, s.ACL, &evidence.Rights{OfRoles: s.roles.Rights, Root: s.list.Tokens[s.Conn.Username]})
	s.Require(found.Wider == "", found.Wider)
	s.Assume(found.Unknown+found.Unmeasured == "", cmp.Or(found.Unknown, found.Unmeasured))
	s.Assume(s.ACL != s.Conn.Root.Role(), "the acl that was tried is the root's own; run selftest with a lower one")
	if s.listed.EACL.Value() == "" {
		return "the listing shows the token as " + s.ACL + " and not primary, and has no eacl"
	}
	return "the listing shows the token as " + s.ACL + " and not primary, and its eacl is no wider"
}

func (s *trial) lowestListsTokens(ctx context.Context) string {
	who := "a token with acl " + s.ACL
	_, itself := s.listedTo(ctx, s.As(s.sample), who+" may not list tokens")
	s.Require(itself != nil, who+" gets a listing without itself")
	return who + " finds itself in the listing"
}

func (s *trial) longDescription(ctx context.Context) string {
	s.Mint(ctx, s.Conn.Client, mint.Order{Grant: grant.Grant{ACL: s.ACL}, Descr: grant.Cut(s.Purpose + strings.Repeat(".", plain.MaxDescr))}, refused)
	return fmt.Sprintf("Keepit takes the marker and a description of %d bytes", plain.MaxDescr)
}

// connectorAccess passes if a low-acl token can be had that sees the connectors.
func (s *trial) connectorAccess(ctx context.Context) string {
	s.Assume(s.connectors != nil, "the connectors could not be listed")
	acl, tried := s.ACL, s.connectors[:min(len(s.connectors), maxGranted)]
	if len(tried) == 0 {
		return "the account has no connector to try"
	} else if grant.HasFixedAccess(acl) && slices.Contains(s.roles.Names, changeableACL) {
		acl = changeableACL
	}
	token := s.Working(ctx, s.Conn.Client, grant.Grant{ACL: acl}, "")
	closed := s.closedTo(ctx, token, tried)
	detail := fmt.Sprintf("without a grant, a token with acl %s sees %d of %d connectors", acl, len(tried)-len(closed), len(tried))
	if len(closed) == 0 {
		return detail + "; no grant is needed"
	}
	for _, c := range closed {
		s.Called(s.Conn.Client.GrantConnector(ctx, s.Account, c.GUID, token.Username), detail+", and a grant is refused")
	}
	pace.Pause(ctx, s.Lag)
	closed = s.closedTo(ctx, token, tried)
	detail += fmt.Sprintf("; with one, %d", len(tried)-len(closed))
	s.Require(len(closed) == 0, detail)
	return detail
}

// closedTo takes a token that may not list connectors as seeing none.
func (s *trial) closedTo(ctx context.Context, token *probe.Token, among []keepitapi.Connector) []keepitapi.Connector {
	seen, err := s.As(token).ListConnectors(ctx, s.Account)
	if !keepitapi.IsRefusal(err) {
		s.Called(err, "")
	}
	return slices.DeleteFunc(slices.Clone(among), func(c keepitapi.Connector) bool { return slices.Contains(seen, c) })
}

func (s *trial) singleUse(ctx context.Context) string {
	token := s.Mint(ctx, s.Conn.Client, mint.Order{Grant: grant.Grant{ACL: s.ACL, SingleUse: true}}, refused)
	s.Require(s.SignsIn(ctx, token, token.IssuedAt), "a single-use token does not work even once")
	s.Require(!s.Works(ctx, token), "a single-use token worked twice")
	return "a single-use token worked once"
}

func (s *trial) passwordChange(ctx context.Context) string {
	return s.changePassword(ctx, s.Conn.Client, s.sample)
}

func (s *trial) selfUpdate(ctx context.Context) string {
	token := s.Working(ctx, s.Conn.Client, s.LikeRoot(), "")
	return s.changePassword(ctx, s.As(token), token)
}

func (s *trial) changePassword(ctx context.Context, signer keepitapi.Client, token *probe.Token) string {
	old := token.Password
	s.Update(ctx, signer, token, s.NewPassword(ctx), token.Life, refused)
	if !s.SignsIn(ctx, token, time.Now()) {
		token.Password = old
		s.Require(false, "Keepit acknowledged a new password and does not accept it")
	}
	s.Require(!s.Accepts(ctx, token, old), "the old password still works")
	return "the new password works and the old one does not"
}

func (s *trial) updateKeepsLifetime(ctx context.Context) string {
	s.Assume(s.listed != nil && s.listed.Lifetime.Value() != "", "no listing shows the token's lifetime")
	endedBy := s.sample.EndedBy
	s.Update(ctx, s.Conn.Client, s.sample, s.sample.Password, grant.Life{}, "")
	_, after := s.listedTo(ctx, s.Conn.Client, "")
	s.Assume(after != nil, noListing)
	if s.Require(after != nil && after.Lifetime.Value() != "", "an update that sends no lifetime removes it"); ctx.Err() == nil {
		s.sample.EndedBy = endedBy
	}
	return "an update that sends no lifetime keeps it"
}

// delete relies on Keepit's generated names, which nearly always need escaping.
func (s *trial) delete(ctx context.Context) string {
	s.Assume(s.Works(ctx, s.sample), "the token did not sign in before it was deleted")
	s.Require(s.Deletes(ctx, s.Conn.Client, s.sample, refused), "a deleted token still works")
	if keepitapi.EscapeName(s.sample.Username) == s.sample.Username {
		return "a deleted token is rejected, though its name needed no escaping"
	}
	return "a deleted token is rejected"
}

func expires(element string) func(*trial, context.Context) string {
	return func(s *trial, ctx context.Context) string {
		token := s.Expiring(ctx, s.ACL, element == "expires")
		s.Require(!s.Outlives(ctx, token), "a token still works after its "+element)
		_ = s.Conn.Client.DeleteToken(ctx, s.Account, token.Username) // For the report, which has what Keepit answers.
		return "a token stopped working at its " + element
	}
}

func (s *trial) lifetimeFixed(ctx context.Context) string {
	use := func(token *probe.Token) { s.Assume(s.Works(ctx, token), "a token did not sign in during its lifetime") }
	s.EndsDespite(ctx, false, use, "a token that was used still works after its lifetime")
	return "a token stopped working at its lifetime, although it was used"
}

// earlierLimitWins adds a later limit of the other kind by an update, which is where the engine sends both.
func (s *trial) earlierLimitWins(ctx context.Context) string {
	bySpan, byDate := s.Expiring(ctx, s.ACL, false), s.Expiring(ctx, s.ACL, true)
	s.Update(ctx, s.Conn.Client, bySpan, bySpan.Password, grant.Life{Span: bySpan.Life.Span, Date: s.ByDate(probe.LongestLife).Date}, "")
	s.Update(ctx, s.Conn.Client, byDate, byDate.Password, grant.Life{Span: probe.LongestLife, Date: byDate.Life.Date}, "")
	s.Require(!s.Outlives(ctx, bySpan), "a token that has a later expires works past its lifetime")
	s.Require(!s.Outlives(ctx, byDate), "a token that has a longer lifetime works past its expires")
	return "a token with a lifetime and an expires ends at the earlier"
}
