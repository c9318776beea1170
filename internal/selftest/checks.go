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

	"vault-plugin-secrets-keepit/internal/connection"
	"vault-plugin-secrets-keepit/internal/evidence"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/pace"
	"vault-plugin-secrets-keepit/internal/probe"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/plain"
)

const (
	// changeableACL is the lowest role whose access to connectors can be changed.
	changeableACL = "LimitedSupport"
	// maxGranted bounds the connectors that a throwaway token is granted.
	maxGranted = 10
)

var (
	noSample  = probe.Doubt("no token could be created to try it on", nil)
	noListing = probe.Doubt("no listing shows the token", nil)
)

// unless is a yes unless a call failed, or credentials that Keepit took never signed in.
func unless(err error, format string, args ...any) probe.Answer {
	switch {
	case errors.Is(err, probe.ErrNotAccepted):
		return probe.Broken("Keepit took the name and password, and they do not sign in")
	case err != nil:
		return probe.Failed("refused", err)
	}
	return probe.Holds(format, args...)
}

func (s *trial) createGenerated(ctx context.Context) probe.Answer {
	s.Secrets = append(s.Secrets, s.Account, s.Conn.Root.AccountID, s.Conn.Username, s.Conn.Password)
	return unless(s.create(ctx, mint.Order{}), "Keepit made a token that signs in")
}

func (s *trial) createAssigned(ctx context.Context) probe.Answer {
	id := marker.NewTokenID()
	name, nameErr := grant.NameToken(new(store.Role), nametemplate.Data{RoleName: "selftest", TokenID: id})
	password, err := s.NewPassword(ctx)
	if err = errors.Join(nameErr, err); err == nil {
		err = s.create(ctx, mint.Order{ID: id, Assigned: keepitapi.Credentials{Username: name, Password: password}})
	}
	return unless(err, "Keepit took a name and a password from Vault")
}

// create keeps the first token that works as the sample. It measures the lag in
// listings first, as those cannot lock a token out.
func (s *trial) create(ctx context.Context, o mint.Order) error {
	o.ACL = s.ACL
	token, err := s.Mint(ctx, s.Conn.Client, o)
	if err != nil {
		return err
	}
	listed := func(wait time.Duration) error {
		_, err := s.Conn.AwaitListed(ctx, s.Account, token.Username, wait, connection.SideQuestion)
		return err
	}
	if s.sample == nil && errors.Is(listed(0), connection.ErrNotListed) && listed(connection.LongestLag) == nil {
		s.Lag = time.Since(token.IssuedAt)
	}
	if err = s.AwaitSignIn(ctx, token.Credentials(), token.IssuedAt); err == nil {
		s.sample = cmp.Or(s.sample, token)
	}
	return err
}

func (s *trial) knownAtOnce(context.Context) probe.Answer {
	return probe.Seen(s.Lag == 0, nil, "a new token worked at the first try", "Keepit took up to "+s.Lag.Round(100*time.Millisecond).String()+" to know a new token")
}

func (s *trial) clock(ctx context.Context) probe.Answer {
	_, err := s.Conn.Client.WhoAmI(ctx)
	skew := s.Conn.Client.Skew()
	return probe.Seen(!skew.IsLarge(), err, "Keepit's replies show no large difference between its clock and this server's", skew.String())
}

func (s *trial) roleList(ctx context.Context) probe.Answer {
	roles, err := s.Conn.Client.ListRoles(ctx, s.Account)
	count := len(roles)
	return unless(err, "Keepit lists %d roles, %d with rights that can be read", count, len(slices.DeleteFunc(roles, func(r keepitapi.Role) bool { return r.Rights == nil })))
}

func (s *trial) subaccountList(ctx context.Context) probe.Answer {
	accounts, err := s.Conn.Client.ListAccounts(ctx, s.Account)
	for _, a := range accounts {
		s.Secrets = append(s.Secrets, a.ID, a.Name, a.Company)
	}
	return unless(err, "Keepit lists %d subaccounts", len(accounts))
}

func (s *trial) listing(ctx context.Context) probe.Answer {
	list, err := s.Conn.Client.ListTokens(ctx, s.Account)
	if err != nil {
		return unless(err, "")
	}
	if s.Secrets = slices.AppendSeq(s.Secrets, maps.Keys(list.Tokens)); list.Tokens[s.sample.Username] != nil {
		s.list = list
	}
	return probe.Seen(s.list != nil, nil, "the listing has a token that was just made", "the listing does not have a token that was just made")
}

func (s *trial) markerKept(context.Context) probe.Answer {
	if s.list == nil {
		return noListing
	}
	return probe.Seen(marker.In(s.list.Tokens[s.sample.Username].DescrStart).TokenID == s.sample.ID, nil,
		"the listing has the start of the token's description", "the listing does not have the start of the token's description")
}

func (s *trial) aclApplied(ctx context.Context) probe.Answer {
	if s.list == nil {
		return noListing
	}
	listed := s.list.Tokens[s.sample.Username]
	rights, err := s.Conn.RightsFor(ctx, s.Account, time.Now(), listed)
	switch found := evidence.CompareRights(s.list, listed, s.ACL, rights); {
	case found.Wider != "":
		return probe.Answer{Verdict: probe.No, Detail: "the token is wider", Cause: errors.New(found.Wider)}
	case found.Unknown+found.Unmeasured != "" || err != nil:
		return probe.Doubt("its rights could not all be compared", cmp.Or(err, errors.New(cmp.Or(found.Unknown, found.Unmeasured))))
	case s.ACL == s.Conn.Root.Role():
		return probe.Doubt("the acl that was tried is the root's own; run selftest with a lower one", nil)
	case listed.EACL.Value() == "":
		return probe.Holds("the listing shows the token as %s and not primary, and has no eacl", s.ACL)
	}
	return probe.Holds("the listing shows the token as %s and not primary, and its eacl is no wider", s.ACL)
}

func (s *trial) lowestListsTokens(ctx context.Context) probe.Answer {
	list, err := s.As(s.sample).ListTokens(ctx, s.Account)
	if err != nil {
		return probe.Failed("a token with acl "+s.ACL+" may not list tokens", err)
	}
	return probe.Seen(list.Tokens[s.sample.Username] != nil, nil,
		"a token with acl "+s.ACL+" finds itself in the listing", "a token with acl "+s.ACL+" gets a listing without itself")
}

func (s *trial) longDescription(ctx context.Context) probe.Answer {
	_, err := s.Mint(ctx, s.Conn.Client, mint.Order{Grant: grant.Grant{ACL: s.ACL}, Descr: grant.Cut(s.Purpose + strings.Repeat(".", plain.MaxDescr))})
	return unless(err, "Keepit takes the marker and a description of %d bytes", plain.MaxDescr)
}

func (s *trial) connectorList(ctx context.Context) probe.Answer {
	all, err := s.Conn.Client.ListConnectors(ctx, s.Account)
	for _, c := range all {
		s.Secrets = append(s.Secrets, c.GUID, c.Name)
	}
	s.connectors, _ = grant.PickConnectors([]string{grant.AllConnectors}, all) // Only a name can be wrong.
	return unless(err, "Keepit lists %d connectors, of which the root can access %d", len(all), len(s.connectors))
}

// connectorAccess passes if a low-acl token can be had that sees the connectors.
func (s *trial) connectorAccess(ctx context.Context) probe.Answer {
	if s.found[len(s.found)-1].Verdict != probe.Yes {
		return probe.Doubt("the connectors could not be listed", nil)
	}
	tried := s.connectors[:min(len(s.connectors), maxGranted)]
	if len(tried) == 0 {
		return probe.Holds("the account has no connector to try")
	}
	token, err := s.Working(ctx, s.Conn.Client, grant.Grant{ACL: s.connectorACL})
	if err != nil {
		return probe.Doubt("no working token with acl "+s.connectorACL+" could be had", err)
	}
	closed, err := s.closedTo(ctx, token, tried)
	without := fmt.Sprintf("without a grant, a token with acl %s sees %d of %d connectors", s.connectorACL, len(tried)-len(closed), len(tried))
	if err != nil || len(closed) == 0 {
		return unless(err, "%s; no grant is needed", without)
	}
	for _, c := range closed {
		if err := s.Conn.Client.GrantConnector(ctx, s.Account, c.GUID, token.Username); err != nil {
			return probe.Failed(without+", and a grant is refused", err)
		}
	}
	pace.Pause(ctx, s.Lag)
	closed, err = s.closedTo(ctx, token, tried)
	with := fmt.Sprintf("%s; with one, %d", without, len(tried)-len(closed))
	return probe.Seen(len(closed) == 0, err, with, with)
}

func (s *trial) closedTo(ctx context.Context, token *probe.Token, among []keepitapi.Connector) ([]keepitapi.Connector, error) {
	seen, err := s.As(token).ListConnectors(ctx, s.Account)
	if err != nil && !keepitapi.IsRefusal(err) {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(among), func(c keepitapi.Connector) bool {
		return slices.ContainsFunc(seen, func(other keepitapi.Connector) bool { return other.GUID == c.GUID && other.Accessible })
	}), nil
}
