package selftest

import (
	"context"
	"errors"
	"time"

	"vault-plugin-secrets-keepit/internal/evidence"
	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/keepitapi"
	"vault-plugin-secrets-keepit/internal/mint"
	"vault-plugin-secrets-keepit/internal/store"
	"vault-plugin-secrets-keepit/internal/text/marker"
	"vault-plugin-secrets-keepit/internal/text/nametemplate"
	"vault-plugin-secrets-keepit/internal/text/period"
)

const purpose = "self-test of a Vault secrets engine"

// checks run in this order. Those that wait for an expiry come last.
var checks = []check{
	{"create_generated", (*trial).createGenerated, "Roles with credential_mode=generated issue no tokens. If Keepit asks for primary credentials, use a login as the root."},
	{"create_assigned", (*trial).createAssigned, "Roles with credential_mode=assigned issue no tokens with the default username_template and the mount's password_policy."},
	{"known_at_once", (*trial).knownAtOnce, "An application may have to retry its first request with a new token. The engine waits where it has to, and rotations take longer."},
	{"clock", (*trial).clock, "Leases that expires limits end by whichever clock is ahead. Check the time on this server."},
	{"role_list", (*trial).roleList, "A misspelt acl is found only when a token is requested."},
	{"listing", (*trial).listing, "Tokens are not read back, one whose reply was lost stays until it expires, and tidy, rotation and static roles may not work."},
	{"marker_kept", (*trial).markerKept, "A token whose reply was lost stays until it expires, and tidy finds no orphans."},
	{"acl_applied", (*trial).aclApplied, "Tokens are wider than their role. The engine refuses to hand them out wherever the listing shows it."},
	{"connector_list", (*trial).connectorList, "Roles with connectors issue no tokens."},
	{"connector_access", (*trial).connectorAccess, "Tokens with this acl cannot reach those connectors, and a role's connectors do not help. Use a higher acl, or open the connectors in Keepit."},
	{"single_use", (*trial).singleUse, "A singleuse token works until its lease ends. Do not rely on singleuse."},
	{"password_change", (*trial).passwordChange, "Static roles do not work, and the root can be rotated only by replacement."},
	{"delete", (*trial).delete, "Revoking a lease fails, and its token works until it expires. Keep lifetimes short."},
	{"child_tokens", (*trial).childTokens, "The root is rotated in place, which does not renew its expiry."},
	{"no_cascade", (*trial).noCascade, "The root is rotated in place, and deleting it at Keepit ends every leased token."},
	{"self_update", (*trial).selfUpdate, "The root cannot be rotated in place."},
	{"lifetime_applied", (*trial).lifetimeApplied, "Only Vault's revocation ends a token. The engine refuses to hand one out wherever the listing shows it."},
	{"lifetime_fixed", (*trial).lifetimeFixed, "A token that stays in use ends only when Vault revokes it. Give roles an expires as a backstop."},
	{"expires_applied", (*trial).expiresApplied, "Only Vault's revocation ends a token that expires limits. Use lifetime."},
	{"outlives_parent", (*trial).outlivesParent, "Leased tokens end when the root expires, and rotation cannot renew it. Use a root without an expiry."},
}

var noSample = unclear("no token could be created to try it on")

// createGenerated also measures the lag, and starts the tokens whose expiry the last checks wait for.
func (s *trial) createGenerated(ctx context.Context) (o Outcome) {
	var err error
	if s.sample, err = s.throwaway(ctx, grant.Life{Span: mint.ThrowawayLife}); err != nil {
		return outcomeOf(err)
	}
	o = s.measureLag(ctx, s.sample, "Keepit made a token that signs in", "Keepit made a token that does not sign in")
	s.startExpiring(ctx)
	return o
}

func (s *trial) createAssigned(ctx context.Context) Outcome {
	o := mint.Order{Grant: grant.Grant{ACL: s.acl, Life: grant.Life{Span: mint.ThrowawayLife}}, ID: marker.NewTokenID()}
	name, nameErr := grant.NameToken(new(store.Role), nametemplate.Data{RoleName: "selftest", TokenID: o.ID})
	password, err := s.passwords.New(ctx, s.Conn.PasswordPolicy)
	if err := errors.Join(nameErr, err); err != nil {
		return unclear("%s", err)
	}
	o.Assigned = keepitapi.Credentials{Username: name, Password: password}
	token, err := s.MintOrder(ctx, s.Conn.Client, o)
	if err != nil {
		return outcomeOf(err)
	}
	const ifSo, ifNot = "Keepit took a name and a password from Vault", "the assigned name and password do not sign in"
	if s.sample == nil {
		s.sample = token
		return s.measureLag(ctx, token, ifSo, ifNot)
	}
	return s.firstSignIn(ctx, o.Assigned, token.IssuedAt, ifSo, ifNot)
}

func (s *trial) roleList(ctx context.Context) Outcome {
	names, err := s.Conn.Client.ListRoles(ctx, s.Account)
	if err != nil {
		return outcomeOf(err)
	}
	return passed("Keepit lists %d roles", len(names))
}

func (s *trial) listing(ctx context.Context) Outcome {
	if s.sample == nil {
		return noSample
	}
	list, err := s.Conn.Look(ctx, s.Account, time.Now())
	if err == nil && !list.Whole {
		err = evidence.ErrNotWhole
	}
	if err != nil {
		return outcomeOf(err)
	}
	if list.Tokens[s.sample.Username] == nil {
		return broken("the listing does not have a token that was just made")
	}
	s.list = list.Listing
	return passed("the listing has a token that was just made")
}

var noListing = unclear("no listing shows the token")

func (s *trial) markerKept(context.Context) Outcome {
	if s.list == nil {
		return noListing
	}
	if marker.In(s.list.Tokens[s.sample.Username].DescrStart).TokenID != s.sample.ID {
		return broken("the listing does not have the start of the token's description")
	}
	return passed("the listing has the start of the token's description")
}

func (s *trial) aclApplied(ctx context.Context) Outcome {
	if s.list == nil {
		return noListing
	}
	listed := s.list.Tokens[s.sample.Username]
	rights, err := s.Conn.RightsFor(ctx, s.Account, time.Now(), listed)
	if err != nil {
		return unclear("%s", err)
	}
	switch found := evidence.CompareRights(s.list, listed, s.acl, rights); {
	case found.Wider != "":
		return broken("%s", found.Wider)
	case found.Unknown != "":
		return unclear("%s", found.Unknown)
	case s.acl == s.Conn.Root.Role():
		return unclear("the acl that was tried is the root's own; run selftest with a lower one")
	case keepitapi.ParseRights(listed.EACL.Value()) == nil:
		return passed("the listing shows the token as %s and not primary, and has no eacl that can be read", s.acl)
	}
	return passed("the listing shows the token as %s and not primary, and its eacl is no wider", s.acl)
}

func (s *trial) singleUse(ctx context.Context) Outcome {
	if s.sample == nil {
		return noSample
	}
	token, err := s.Mint(ctx, s.Conn.Client, grant.Grant{ACL: s.acl, SingleUse: true, Life: grant.Life{Span: mint.ThrowawayLife}})
	if err != nil {
		return outcomeOf(err)
	}
	if o := s.firstSignIn(ctx, token.Credentials(), token.IssuedAt, "", "a single-use token does not work even once"); o.Result != Pass {
		return o
	}
	return s.signIn(ctx, token, false, "a single-use token worked once", "a single-use token worked twice")
}

func (s *trial) passwordChange(ctx context.Context) Outcome {
	if s.sample == nil {
		return noSample
	}
	return s.changePassword(ctx, s.Conn.Client, s.sample)
}

func (s *trial) changePassword(ctx context.Context, signer keepitapi.Client, token *mint.Minted) Outcome {
	password, err := s.passwords.New(ctx, s.Conn.PasswordPolicy)
	if err != nil {
		return unclear("%s", err)
	}
	old := token.Credentials()
	update := keepitapi.TokenUpdate{Password: password, Lifetime: period.HoursMinutesSeconds(mint.ThrowawayLife)}
	if err := signer.UpdateToken(ctx, s.Account, token.Username, update); err != nil {
		return outcomeOf(err)
	}
	if o := s.firstSignIn(ctx, keepitapi.Credentials{Username: token.Username, Password: password}, time.Now(), "", "Keepit acknowledged a new password and does not accept it"); o.Result != Pass {
		return o
	}
	token.Password = password
	stillWorks, err := s.Conn.Client.Accepts(ctx, old)
	return verdictOn(!stillWorks, err, "the new password works and the old one does not", "the old password still works")
}

func (s *trial) delete(ctx context.Context) Outcome {
	if s.sample == nil {
		return noSample
	}
	// Keepit's generated names nearly always have such characters; one more try makes sure.
	token := s.sample
	if keepitapi.EscapeName(token.Username) == token.Username {
		if another, err := s.throwaway(ctx, grant.Life{Span: mint.ThrowawayLife}); err == nil {
			token = another
		}
	}
	return s.deleteAndCheck(ctx, token)
}

func (s *trial) deleteAndCheck(ctx context.Context, token *mint.Minted) Outcome {
	if o := s.firstSignIn(ctx, token.Credentials(), token.IssuedAt, "", ""); o.Result != Pass {
		return unclear("the token did not sign in before it was deleted")
	}
	// A refusal may be the answer to a retry. The sign-in decides.
	ifNot := "a token still works after Keepit was asked to delete it"
	if err := s.Conn.Client.DeleteToken(ctx, s.Account, token.Username); keepitapi.IsRefusal(err) {
		ifNot = err.Error()
	} else if err != nil {
		return unclear("%s", err)
	}
	o := s.signIn(ctx, token, false, "a deleted token is rejected", ifNot)
	if o.Result == Pass {
		s.Gone(ctx, token)
	}
	return o
}
