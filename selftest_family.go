package keepit

import (
	"context"

	"vault-plugin-secrets-keepit/internal/grant"
	"vault-plugin-secrets-keepit/internal/tokens"
)

// The checks in this file need a token that may manage tokens, so its acl is the
// root's. It lives for minutes at most, and its password never leaves the plugin.

var noFamily = unclear("no token made by an API token could be had")

// family makes a token like the root, and has it make a child.
func (s *selftest) family(ctx context.Context, parentLife grant.Life) (parent, child *tokens.Minted, o outcome) {
	parent, err := s.Mint(ctx, s.Conn.Client, grant.Grant{ACL: s.Conn.Root.ACL, Life: parentLife})
	if err != nil {
		return nil, nil, unclear("%s", err)
	}
	if child, err = s.Mint(ctx, s.Conn.Client.As(parent.Credentials()), grant.Grant{ACL: s.acl, Life: grant.Life{Span: tokens.ThrowawayLife}}); err != nil {
		return parent, nil, outcomeOf(err)
	}
	if o = s.signIn(ctx, child.Credentials(), true, "a token that the root made can create tokens", "the child token does not sign in"); o.result != pass {
		return parent, nil, o
	}
	return parent, child, o
}

func (s *selftest) childTokens(ctx context.Context) (o outcome) {
	if s.sample == nil {
		return noSample
	}
	s.parent, s.child, o = s.family(ctx, grant.Life{Span: grant.MinLife})
	return o
}

func (s *selftest) noCascade(ctx context.Context) outcome {
	if s.child == nil {
		return noFamily
	}
	parent, child, _ := s.family(ctx, grant.Life{Span: tokens.ThrowawayLife})
	if child == nil {
		return noFamily
	}
	if o := s.deleteAndCheck(ctx, parent); o.result != pass {
		return unclear("the parent could not be deleted: %s", o.detail)
	}
	return s.signIn(ctx, child.Credentials(), true, "a token outlives the deletion of the one that made it", "deleting a token also ended the one that it made")
}

func (s *selftest) selfUpdate(ctx context.Context) outcome {
	if s.sample == nil {
		return noSample
	}
	token, err := s.Mint(ctx, s.Conn.Client, grant.Grant{ACL: s.Conn.Root.ACL, Life: grant.Life{Span: tokens.ThrowawayLife}})
	if err != nil {
		return unclear("%s", err)
	}
	return s.changePassword(ctx, s.Conn.Client.As(token.Credentials()), token)
}

func (s *selftest) outlivesParent(ctx context.Context) outcome {
	if s.child == nil {
		return noFamily
	}
	if o := s.expiry(ctx, s.parent, "lifetime"); o.result != pass {
		return unclear("the parent did not expire: %s", o.detail)
	}
	return s.signIn(ctx, s.child.Credentials(), true, "a token outlives the expiry of the one that made it", "a token ended when the one that made it expired")
}
